//! Where in the source a call is made.

use std::panic::Location;
use std::sync::LazyLock;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::codec::mix;

pub(crate) type Source = &'static Location<'static>;

/// A [`Source`] as it is stored. Lines move, so two sites can only be compared if one build made both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Site {
    build: u32,
    place: u32,
}

/// Tells this executable from other builds. One that cannot be examined counts as a build of its own.
static BUILD: LazyLock<u32> = LazyLock::new(|| {
    let file = std::env::current_exe().and_then(std::fs::metadata).ok();
    let stamp = file.and_then(|file| Some((file.len(), file.modified().ok()?.duration_since(UNIX_EPOCH).ok()?)));
    stamp.map_or_else(|| fastrand::u32(..), |(size, time)| mix(size, time.as_nanos() as u64) as u32)
});

impl Site {
    pub fn of(source: Source) -> Self {
        let place = mix(xxh3_64(source.file().as_bytes()), u64::from(source.line()) << 32 | u64::from(source.column()));
        Self { build: *BUILD, place: place as u32 }
    }

    /// Whether two calls were made at one place in the source. `None` if that is not known.
    pub fn same(one: Option<Self>, other: Option<Self>) -> Option<bool> {
        one.zip(other).filter(|(one, other)| one.build == other.build).map(|(one, other)| one == other)
    }
}
