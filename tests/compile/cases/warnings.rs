#![deny(deprecated, unused_must_use, unused_variables)]

#[durable::step]
#[deprecated = "use charge"]
async fn bill(cents: u64) {}

#[durable::workflow]
#[deprecated = "use checkout"]
async fn order(coupon: String) -> durable::Result<()> { Ok(()) }

fn main() {
    bill(1);
    order(String::new());
}
