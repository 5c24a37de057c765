#[durable::workflow]
async fn holds_an_rc() -> durable::Result<u8> {
    let shared = std::rc::Rc::new(1);
    durable::now().await;
    Ok(*shared)
}

fn main() {}
