//! Every `sslmode`, against servers with a CA of their own.

use support::cluster::{Cluster, PASSWORD};

use crate::{assert_refused, launch};

/// The server's certificate names `localhost`, and not `127.0.0.1`.
fn by_name(cluster: &Cluster, parameters: &str) -> String {
    format!("{}&hostaddr=127.0.0.1", by_address(cluster, parameters).replace("127.0.0.1", "localhost"))
}

/// A `~` in `parameters` stands for the folder of the certificates.
fn by_address(cluster: &Cluster, parameters: &str) -> String {
    format!("{}?{}", cluster.url(), parameters.replace("~/", &cluster.file("")))
}

async fn tls_only(certificate: &str) -> Cluster {
    Cluster::options().tls().certificate(certificate).hba("hostssl all all 127.0.0.1/32 password").start().await
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn a_server_that_insists_on_tls_takes_every_mode_but_disable() {
    let cluster = tls_only("server").await;
    for mode in ["allow", "prefer", "require"] {
        launch(&by_address(&cluster, &format!("sslmode={mode}"))).await.unwrap();
    }
    launch(cluster.url()).await.unwrap();
    assert_refused(&by_address(&cluster, "sslmode=disable"), "no encryption").await;
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn a_server_without_tls_is_refused_from_require_upwards() {
    let (cluster, authority) = tokio::join!(Cluster::start(), tls_only("server"));
    let url = |mode| format!("{}?sslmode={mode}&sslrootcert={}", cluster.url(), authority.file("ca.crt"));
    for mode in ["disable", "allow", "prefer"] {
        launch(&url(mode)).await.unwrap();
    }
    for mode in ["require", "verify-ca", "verify-full"] {
        assert_refused(&url(mode), "does not support TLS").await;
    }
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn prefer_tries_tls_first_and_allow_tries_it_last() {
    let rules = "hostnossl template1 all 127.0.0.1/32 password\nhost postgres all 127.0.0.1/32 password";
    let cluster = Cluster::options().tls().hba(rules).setting("log_connections", "on").start().await;
    let encrypted = async |name: &str, url: String| {
        launch(&format!("{url}&application_name={name}")).await.unwrap();
        let log = std::fs::read_to_string(cluster.file("server.log")).unwrap();
        log.lines().find(|line| line.contains(&format!("application_name={name}"))).unwrap().contains("SSL enabled")
    };
    assert!(encrypted("a", by_address(&cluster, "sslmode=prefer")).await);
    assert!(!encrypted("b", by_address(&cluster, "sslmode=allow")).await);
    assert!(!encrypted("c", by_address(&cluster, "sslmode=prefer&dbname=template1")).await);
    assert!(!encrypted("d", by_address(&cluster, "sslmode=prefer&sslrootcert=~/other-ca.crt")).await);
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn verify_ca_checks_the_authority_and_verify_full_also_the_name() {
    let cluster = tls_only("server").await;
    launch(&by_address(&cluster, "sslmode=verify-ca&sslrootcert=~/ca.crt")).await.unwrap();
    launch(&by_name(&cluster, "sslmode=verify-full&sslrootcert=~/ca.crt")).await.unwrap();
    assert_refused(&by_address(&cluster, "sslmode=verify-full&sslrootcert=~/ca.crt"), "not valid for name").await;
    for mode in ["require", "verify-ca", "verify-full"] {
        let url = by_name(&cluster, &format!("sslmode={mode}&sslrootcert=~/other-ca.crt"));
        assert_refused(&url, "UnknownIssuer").await;
    }
    assert_refused(&by_name(&cluster, "sslmode=verify-full&sslrootcert=~/missing.crt"), "missing.crt").await;
    assert_refused(&by_name(&cluster, "sslmode=verify-full&sslrootcert=~/client.key"), "PEM").await;
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn a_revoked_certificate_is_refused() {
    let cluster = tls_only("server").await;
    let url = |list| by_name(&cluster, &format!("sslmode=verify-full&sslrootcert=~/ca.crt&sslcrl=~/{list}"));
    launch(&url("empty.crl")).await.unwrap();
    assert_refused(&url("revoked.crl"), "Revoked").await;
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn system_roots_are_the_ones_that_the_system_names() {
    const URL: &str = "DURABLE_TEST_URL";
    if let Ok(url) = std::env::var(URL) {
        return launch(&url).await.unwrap();
    }
    let cluster = tls_only("server").await;
    for (roots, trusted) in [("ca.crt", true), ("other-ca.crt", false)] {
        let mut child = tokio::process::Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", "tls::system_roots_are_the_ones_that_the_system_names"]);
        child.env(URL, by_name(&cluster, "sslrootcert=system")).env("SSL_CERT_FILE", cluster.file(roots));
        let output = child.output().await.unwrap();
        assert_eq!(output.status.success(), trusted, "{output:?}");
        assert_eq!(String::from_utf8_lossy(&output.stdout).contains("UnknownIssuer"), !trusted);
    }
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn the_common_name_counts_only_without_alternative_names() {
    let (plain, misnamed) = tokio::join!(tls_only("common-name"), tls_only("misnamed"));
    let parameters = "sslmode=verify-full&sslrootcert=~/ca.crt";
    launch(&by_name(&plain, parameters)).await.unwrap();
    assert_refused(&by_address(&plain, parameters), "not valid for name").await;
    assert_refused(&by_name(&misnamed, parameters), "not valid for name").await;
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn a_self_signed_certificate_can_be_its_own_root() {
    let cluster = tls_only("self-signed").await;
    let parameters = "sslmode=verify-full&sslrootcert=~/self-signed.crt";
    launch(&by_name(&cluster, parameters)).await.unwrap();
    assert_refused(&by_address(&cluster, parameters), "NotValidForName").await;
    assert_refused(&by_name(&cluster, "sslmode=verify-ca&sslrootcert=~/ca.crt"), "certificate").await;
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn a_version_1_certificate_is_taken_and_checked() {
    let cluster = tls_only("version-1").await;
    for limit in ["ssl_max_protocol_version=TLSv1.2", "ssl_min_protocol_version=TLSv1.3"] {
        launch(&by_address(&cluster, &format!("sslmode=require&{limit}"))).await.unwrap();
    }
    launch(&by_name(&cluster, "sslmode=verify-full&sslrootcert=~/ca.crt")).await.unwrap();
    assert_refused(&by_address(&cluster, "sslmode=verify-full&sslrootcert=~/ca.crt"), "NotValidForName").await;
    assert_refused(&by_name(&cluster, "sslmode=verify-ca&sslrootcert=~/namesake-ca.crt"), "certificate").await;
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn a_client_certificate_logs_in() {
    let cluster = Cluster::options().tls().hba("hostssl all all 127.0.0.1/32 cert").start().await;
    launch(&by_address(&cluster, "sslmode=require&sslcert=~/client.crt&sslkey=~/client.key")).await.unwrap();
    assert_refused(&by_address(&cluster, "sslmode=require"), "client certificate").await;
    assert_refused(&by_address(&cluster, "sslmode=require&sslcert=~/client.crt"), "sslkey").await;
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn required_channel_binding_needs_scram_over_tls() {
    let cluster = Cluster::options().tls().hba("host all all 127.0.0.1/32 scram-sha-256").start().await;
    let url = by_address(&cluster, "sslmode=require&channel_binding=require");
    launch(&url).await.unwrap();
    assert_refused(&url.replace(PASSWORD, &format!("{PASSWORD}!")), "password authentication failed").await;
    assert_refused(&by_address(&cluster, "sslmode=disable&channel_binding=require"), "channel binding").await;
}
