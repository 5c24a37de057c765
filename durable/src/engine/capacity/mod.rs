//! What this executor has room for: runs in memory, bytes being loaded, and transactional steps.

mod memory;
mod residents;
mod transactions;

pub(super) use memory::{Allowance, Memory};
pub(super) use residents::{Reservation, Residents};
pub(super) use transactions::{DeadPlace, Lender, Lenders};
