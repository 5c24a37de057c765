use durable::{Result, step, workflow, workflows};

struct Socket;

#[step]
async fn unstorable_output() -> Option<Socket> { None }

#[step]
async fn unstorable_error() -> std::io::Result<()> { Ok(()) }

#[step(max_attempts = 3)]
async fn retried_without_clone(_fine: &Socket, _socket: Socket) {}

#[step(tool)]
async fn unstorable_tool_argument(_socket: Socket) {}

#[workflow]
async fn unstorable_argument(_fine: u8, _sockets: Vec<Socket>) -> Result<()> { Ok(()) }

#[workflow]
async fn unstorable_result() -> Result<Socket> { Ok(Socket) }

#[workflow]
async fn no_result() -> u32 { 1 }

#[step]
async fn wrong_body() -> Result<u32> { Ok("one") }

#[workflow]
async fn takes_no_failure(_text: String) -> Result<()> { Ok(()) }

#[workflow(on_error = takes_no_failure)]
async fn wrong_handler() -> Result<()> { Ok(()) }

struct Mailer;

#[workflows]
impl Mailer {
    #[workflow]
    async fn not_configured(&self) -> Result<()> { Ok(()) }
}

fn main() {}
