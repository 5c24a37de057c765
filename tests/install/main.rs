//! New projects that depend on this one as the README says.

use support::cluster::Cluster;

#[tokio::test]
async fn the_readmes_program_builds_and_recovers_with_each_tls_provider() {
    let with_tls = || Cluster::options().tls().hba("hostssl all all 127.0.0.1/32 password").start();
    let servers = tokio::join!(with_tls(), with_tls());
    let url = |server: &Cluster| format!("{}?sslmode=verify-ca&sslrootcert={}", server.url(), server.file("ca.crt"));
    let script = support::build_command(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/install/run"));
    let mut script = tokio::process::Command::from(script);
    assert!(script.args([url(&servers.0), url(&servers.1)]).status().await.unwrap().success());
}
