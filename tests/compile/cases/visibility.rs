mod billing {
    #[durable::step]
    async fn private_step() {}

    #[durable::workflow]
    async fn private_workflow() -> durable::Result<()> { Ok(()) }
}

fn main() {
    let _ = billing::private_step();
    let _ = billing::private_workflow();
}
