//! The service as a process, killed in the middle of a transaction.

use std::path::Path;
use std::process::Stdio;

use support::cluster::{Cluster, connect};
use support::{soon, until};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

const NAME: &str = "tests::killed_inside_a_transaction_it_leaves_one_row_and_one_charge";

/// Starts this very test again, to be the service. Returns its address.
async fn serve(cluster: &Cluster, charges: &Path) -> (Child, String) {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", NAME, "--nocapture"]).env("BE_THE_SERVICE", "1").env("CHARGES", charges);
    command.env("DATABASE_URL", cluster.url()).env("ADDRESS", "127.0.0.1:0");
    let mut child = command.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    loop {
        let line = soon(lines.next_line()).await.unwrap().expect("the service starts");
        if let Some((_, address)) = line.split_once("listening on ") {
            tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
            return (child, address.to_owned());
        }
    }
}

fn place(address: &str, id: i64, cents: i64) {
    let request = ureq::put(format!("{address}/orders/{id}")).content_type("application/json");
    assert_eq!(request.send(format!(r#"{{"cents": {cents}}}"#)).unwrap().status(), 202);
}

fn get(url: String) -> String {
    ureq::get(url).call().unwrap().body_mut().read_to_string().unwrap()
}

#[test]
fn killed_inside_a_transaction_it_leaves_one_row_and_one_charge() {
    if std::env::var_os("BE_THE_SERVICE").is_some() {
        return super::main().unwrap();
    }
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let (cluster, charges) = (Cluster::start().await, tempfile::NamedTempFile::new().unwrap());
        let (mut first, address) = serve(&cluster, charges.path()).await;
        let (sql, obstacle) = (connect(cluster.url()).await, connect(cluster.url()).await);
        let count = async |query: &str| sql.query_one(query, &[]).await.unwrap().get::<_, i64>(0);

        // The step will have written its payment when it comes to wait here.
        let hold_up = "create function hold_up() returns trigger language plpgsql as
                       'begin perform pg_advisory_xact_lock(1); return new; end';
                       create trigger hold_up before update on orders for each row execute function hold_up();
                       select pg_advisory_lock(1)";
        obstacle.batch_execute(hold_up).await.unwrap();
        place(&address, 17, 4200);
        let waiting =
            "select count(*) from pg_stat_activity where wait_event = 'advisory' and query like 'update orders%'";
        until("the step is in its transaction", async || count(waiting).await == 1).await;
        first.kill().await.unwrap();
        drop(obstacle);

        let (_second, address) = serve(&cluster, charges.path()).await;
        place(&address, 17, 4200);
        place(&address, 18, -1);
        for (id, state) in [(17, "paid"), (18, "declined")] {
            until(state, async || get(format!("{address}/orders/{id}")) == state).await;
        }
        assert_eq!(count("select count(*) from payments").await, 1);
        assert_eq!(std::fs::read_to_string(&charges).unwrap().lines().count(), 1);
        assert_eq!(get(format!("{address}/health")), "");
    });
}
