//! The rustls provider that this build has chosen. It is never installed as the process's default.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

pub(crate) fn provider() -> Result<Arc<CryptoProvider>, String> {
    cfg_select! {
        feature = "aws-lc-rs" => { Ok(Arc::new(rustls::crypto::aws_lc_rs::default_provider())) }
        any(feature = "ring", not(any(target_arch = "x86_64", target_arch = "aarch64"))) => {
            #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds far faster than aws-lc")]
            let ring = rustls::crypto::ring::default_provider();
            Ok(Arc::new(ring))
        }
        _ => {
            match CryptoProvider::get_default() {
                Some(installed) => Ok(installed.clone()),
                None if can_run_graviola() => Ok(Arc::new(rustls_graviola::default_provider())),
                None => Err("on this processor TLS needs the feature `ring` or `aws-lc-rs` of durable-pg".into()),
            }
        }
    }
}

/// It panics on a processor that lacks any of these.
#[cfg(all(not(any(feature = "ring", feature = "aws-lc-rs")), target_arch = "x86_64"))]
fn can_run_graviola() -> bool {
    use std::arch::is_x86_feature_detected as has;
    has!("aes") && has!("pclmulqdq") && has!("bmi1") && has!("bmi2") && has!("adx") && has!("avx2")
}

#[cfg(all(not(any(feature = "ring", feature = "aws-lc-rs")), target_arch = "aarch64"))]
fn can_run_graviola() -> bool {
    use std::arch::is_aarch64_feature_detected as has;
    has!("neon") && has!("aes") && has!("pmull") && has!("sha2")
}
