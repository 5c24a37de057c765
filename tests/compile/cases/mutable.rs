#![deny(deprecated)]

#[durable::step]
async fn discount(total: &mut u64) { *total -= 30; }

struct Cart(u64);

impl Cart {
    #[durable::step]
    async fn empty(&mut self) { self.0 = 0; }
}

#[allow(deprecated)]
#[durable::step]
async fn fill(scratch: &mut Vec<u8>) { scratch.push(1); }

#[durable::step]
async fn visit(visitor: impl Fn(&mut u64) + Send) { visitor(&mut 1); }

fn main() {}
