//! Reaching Postgres as it is found in the wild.

mod rig;
