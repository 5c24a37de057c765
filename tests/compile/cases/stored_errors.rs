#[derive(Debug, durable::StoredError)]
struct NotAnEnum;

#[derive(Debug, durable::StoredError)]
enum Unmarked {
    Io(std::io::Error),
}

#[derive(Debug, durable::StoredError)]
enum Twice {
    #[durable(other)]
    One(durable::Error),
    #[durable(other)]
    Two(durable::Error),
}

#[derive(Debug, durable::StoredError)]
enum Empty {
    #[durable(other)]
    Other,
}

#[durable::step(retry_after = |_| None)]
async fn one_attempt() -> durable::Result<()> {
    Ok(())
}

struct Store;

impl Store {
    // As `#[async_trait]` hands it on.
    #[durable::step(transaction)]
    fn save(&self, tx: &durable::Transaction<'_>) -> std::pin::Pin<Box<dyn Future<Output = ()>>> {
        Box::pin(async move {})
    }
}

fn main() {}
