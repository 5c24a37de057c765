use durable::{Result, step, workflow, workflows};

#[step]
struct NotAFunction;

#[step]
fn not_async() {}

#[step]
async fn opaque_output() -> impl Send {}

#[step(transaction)]
async fn no_transaction_parameter() {}

#[step(transaction)]
async fn owned_transaction(_tx: durable::Transaction<'_>) {}

#[step(tool)]
async fn bad_tool<T>(_any: T, _out: &mut String, (_x, _y): (u8, u8)) {}

#[workflow]
async fn borrows(_name: &str, _items: &[u8]) -> Result<()> { Ok(()) }

#[workflow]
async fn generic<T>(_any: T, _opaque: impl Send) -> Result<()> { Ok(()) }

#[workflow]
async fn pattern((_x, _y): (u8, u8)) -> Result<()> { Ok(()) }

#[workflow]
async fn returns_nothing() {}

#[workflows]
async fn plural() {}

struct Mailer;

impl Mailer {
    #[workflow]
    async fn method_without_class(&self) -> Result<()> { Ok(()) }

    #[workflow]
    async fn function_without_class() -> Result<()> { Self.method_without_class().await }
}

#[workflows]
impl Mailer {
    #[workflow]
    async fn exclusive(&mut self) -> Result<()> { Ok(()) }
}

struct Generic<T>(T);

#[workflows]
impl<T> Generic<T> {
    #[workflow]
    async fn run(&self) -> Result<()> { Ok(()) }
}

trait Job {
    async fn run(&self) -> Result<()>;
}

#[workflows]
impl Job for Mailer {
    #[workflow]
    async fn run(&self) -> Result<()> { Ok(()) }
}

fn main() {}
