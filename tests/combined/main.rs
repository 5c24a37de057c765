//! Programs that use sqlx, stored errors and encryption together with retries, children, compensation and the test kit.

mod corners;
mod errors;
mod secrets;
mod shop;
mod traits;
mod transactions;
mod warnings;
