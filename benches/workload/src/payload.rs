//! Step results of a given size.

use crate::probe;
use serde::{Deserialize, Serialize};
use std::sync::LazyLock;

/// Steps in a payload workflow.
pub const STEPS: u32 = 10;

/// What one [`Record`] takes in a JSON array, comma included.
const RECORD_BYTES: usize = 128;
const LARGEST: usize = 100 * 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    id: u64,
    cents: u32,
    paid: bool,
    note: String,
}

// The text is random, since Postgres would compress a repeated pattern to almost nothing.
static RECORDS: LazyLock<Vec<Record>> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    let record = |_| Record {
        id: random.u64(1_000_000_000..10_000_000_000),
        cents: random.u32(10_000..100_000),
        paid: true,
        note: (0..74).map(|_| random.alphanumeric()).collect(),
    };
    (0..LARGEST / RECORD_BYTES).map(record).collect()
});

fn expected(bytes: usize) -> &'static [Record] {
    &RECORDS[..bytes / RECORD_BYTES]
}

/// The body of a payload step.
pub fn produce(bytes: usize) -> Vec<Record> {
    probe::stepped();
    expected(bytes).to_vec()
}

/// One if the records came back whole, so that a workflow can add it to its value.
pub fn intact(records: &[Record], bytes: usize) -> u64 {
    (records == expected(bytes)).into()
}

#[test]
fn a_payload_is_as_long_as_asked_but_for_one_bracket() {
    for bytes in [1024, LARGEST] {
        assert_eq!(serde_json::to_vec(expected(bytes)).unwrap().len(), bytes + 1);
    }
}
