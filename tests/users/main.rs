//! Users' programs, written from the manual alone.

#[macro_use]
mod kit;

mod bulk;
mod children;
mod culprits;
mod drift;
mod loops;
mod mending;
mod variations;
mod waits;
