//! The memory that a run goes through after each checkpoint.
//!
//! With many runs at work, none of it is in the processor's cache by then. Fetched all at once, it costs little more than
//! one miss.

use std::ops::Range;

const LINE: usize = 64;

/// A workflow's future may be far larger than what one step touches.
const MOST: usize = 32 * LINE;

/// Addresses that are never read through, so they may be out of date.
#[derive(Default)]
pub(super) struct Footprint {
    pub lasting: [Range<usize>; 4],
    pub of_the_write: [Range<usize>; 3],
}

pub(crate) fn addresses<T: ?Sized>(value: &T) -> Range<usize> {
    let start = std::ptr::from_ref(value).addr();
    start..start + size_of_val(value)
}

impl Footprint {
    pub fn fetch(&self) {
        for Range { start, end } in self.of_the_write.iter().chain(&self.lasting) {
            // The counts of an `Arc` lie just before its value.
            for address in (start.saturating_sub(16) & !(LINE - 1)..*end.min(&(start + MOST))).step_by(LINE) {
                branches::prefetch_write_data::<u8, 0>(std::ptr::without_provenance(address));
            }
        }
    }
}
