//! A trip is booked in parts. When the last one fails, the others are undone and an error workflow tells someone.
//!
//! `cargo run --example saga`

use std::sync::Mutex;

use durable::{Durable, Failure, compensate, step, workflow};
use tokio::sync::Notify;

/// Stands in for the airline's and the hotel's systems.
#[derive(Default)]
struct Bookings(Mutex<Vec<String>>);

#[step(max_attempts = 2, backoff = "50ms")]
async fn book(part: &str) -> durable::Result<String> {
    if part == "car" {
        println!("  attempt {}: no cars left", durable::context().attempt());
        return Err(durable::Error::msg("no cars left"));
    }
    println!("  booked the {part}");
    durable::state::<Bookings>().0.lock().unwrap().push(part.to_owned());
    Ok(part.to_owned())
}

#[step(max_attempts = 10)]
async fn cancel(booking: &str) -> durable::Result<()> {
    println!("  cancelled the {booking}");
    durable::state::<Bookings>().0.lock().unwrap().retain(|held| held != booking);
    Ok(())
}

#[workflow(on_error = report)]
async fn trip() -> durable::Result<()> {
    for part in ["flight", "hotel", "car"] {
        let booking = book(part).await?;
        compensate(async move { cancel(&booking).await });
    }
    Ok(())
}

#[step]
async fn page(text: &str) {
    println!("  pager: {text}");
    durable::state::<Notify>().notify_one();
}

#[workflow]
async fn report(failure: Failure) -> durable::Result<()> {
    page(&failure.to_string()).await;
    Ok(())
}

#[tokio::main]
async fn main() -> durable::Result<()> {
    let engine =
        Durable::builder().schema("example_saga").state(Bookings::default()).state(Notify::new()).launch().await?;
    let error = trip().await.expect_err("there are no cars");
    durable::state::<Notify>().notified().await;

    let left = durable::state::<Bookings>().0.lock().unwrap().len();
    println!("The caller got: {error}\nBookings left behind: {left}");
    engine.shutdown().await;
    assert_eq!(left, 0);
    Ok(())
}
