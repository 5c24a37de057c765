//! Queues, limits and transactions.

mod limits;
mod order;
mod transactions;

#[durable::workflow]
async fn job(name: String) -> durable::Result<String> {
    support::act(&name).await
}
