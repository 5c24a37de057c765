//! The engine in a service that has its own driver, errors and secrets.

mod code;
mod driver;
mod encryption;
mod errors;
mod passwords;
