//! Reaching Postgres as it is found in the wild.

mod databases;
mod hosts;
mod rig;
mod servers;
mod tls;
mod workload;

/// Launches an engine on `url` and shuts it down, or gives the message that a user would see.
async fn launch(url: &str) -> Result<(), String> {
    let engine = support::Site::at(url).builder().launch().await.map_err(|error| error.to_string())?;
    engine.shutdown().await;
    Ok(())
}

async fn assert_refused(url: &str, cause: &str) {
    let error = launch(url).await.expect_err(url);
    assert!(error.contains(cause) && !error.contains(support::cluster::PASSWORD), "{url}: {error}");
}
