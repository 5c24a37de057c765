//! Misuse of the macros is a compile error at the offending token, with the fix.
//!
//! After changing a message, run with `TRYBUILD=overwrite` and read the difference in `cases/*.stderr`.

#[test]
fn misuse_is_refused_at_the_offending_token() {
    trybuild::TestCases::new().compile_fail("tests/compile/cases/*.rs");
}
