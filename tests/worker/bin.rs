//! The executor process that the fleet and chaos tests start, freeze and kill. See `support::worker`.

mod flows;
mod world;

use std::sync::Arc;
use std::time::Duration;

use durable::{Durable, Limit, Queue};
use support::worker::{Launch, Order};
use tokio::signal::unix::{SignalKind, signal};

use crate::world::{Endings, World};

/// With one thread, a freeze catches at most one run in the middle of a poll. The chaos test counts on that.
#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_ansi(false).init();
    let launch: Launch = serde_json::from_str(&std::env::var("WORKER")?)?;
    let world = Arc::new(World::new(launch)?);
    let mut terminate = signal(SignalKind::terminate())?;

    // The input closes when the test's process ends, however it does.
    let (sender, mut orders) = tokio::sync::mpsc::unbounded_channel();
    std::thread::spawn(move || {
        std::io::stdin().lines().map_while(Result::ok).for_each(|line| drop(sender.send(line)));
        std::process::exit(1);
    });

    for region in &world.launch.setup.instances {
        durable::register(flows::Mailer { region: region.clone() })?;
    }
    let engine = launch_engine(&world).await;
    world.engine.get_or_init(|| engine.clone());
    world.log(&world.launch.name, "launched", "");
    let obeying = async {
        while let Some(line) = orders.recv().await {
            tokio::spawn(obey(engine.clone(), world.clone(), serde_json::from_str(&line).expect("an order")));
        }
    };
    let stopping = async {
        terminate.recv().await;
        // Once this has been polled and its task has run, shutdown has begun.
        tokio::join!(engine.shutdown(), async {
            tokio::time::sleep(Duration::from_millis(1)).await;
            world.log(&world.launch.name, "stopping", "");
        });
    };
    tokio::select! {
        () = obeying => {}
        _ = stopping => {}
    }
    Ok(())
}

/// Tries again while the database is away, as a supervisor would.
async fn launch_engine(world: &Arc<World>) -> Durable {
    let Launch { name, url, schema, setup, .. } = &world.launch;
    loop {
        let mut builder = Durable::builder()
            .database_url(url)
            .schema(schema)
            .executor_id(setup.executor_id.as_ref().unwrap_or(name))
            .app_version(setup.app_version.clone().unwrap_or_default())
            .recovery(setup.recovery.clone())
            .state(world.clone())
            .observer(Endings(world.clone()))
            .queue(Queue::new("single").concurrency(1))
            .queue(Queue::new("wide").concurrency(20))
            .queue(Queue::new("keyed").per_key(2).fair())
            .limit(Limit::new("bank").concurrency(3).rate(20, Duration::from_millis(300)))
            .limit(Limit::new("roomy").concurrency(30))
            .queue(Queue::new("metered").concurrency(5).rate_limit(10, Duration::from_millis(300)));
        if setup.sqlx {
            builder = builder.sqlx(sqlx::PgPool::connect_lazy(url).expect("a URL"));
        }
        if let Some(runs) = setup.concurrency {
            builder = builder.concurrency(runs);
        }
        if let Some(runs) = setup.tenant_concurrency {
            builder = builder.tenant_concurrency(runs);
        }
        if let Some(grace) = setup.shutdown_grace {
            builder = builder.shutdown_grace(grace);
        }
        if let Some(idle) = setup.suspend_after {
            builder = builder.suspend_after(idle);
        }
        match builder.launch().await {
            Ok(engine) => return engine,
            Err(error) => tracing::warn!(%error, "could not launch"),
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

async fn obey(engine: Durable, world: Arc<World>, order: Order) {
    match order {
        Order::Run { id, workflow, input, queue } => {
            let call = support::worker::queued(engine.call(workflow, &input), &id, queue.as_deref());
            match call.start().await {
                Ok(handle) => {
                    world.log(&id, "started", "");
                    match handle.result().await {
                        Ok(result) => world.log(&id, "result", &result.to_string()),
                        Err(error) => world.log(&id, "failed", &error.to_string()),
                    }
                }
                Err(error) => world.log(&id, "refused", &error.to_string()),
            }
        }
        Order::Release(step) => world.release(&step),
        Order::Register(region) => drop(durable::register(flows::Mailer { region }).expect("a new instance")),
        Order::Recover(executor_ids) => {
            let mut ids = Vec::new();
            for handle in engine.recover_pending_workflows(&executor_ids).await.expect("a recovery") {
                handle.result().await.expect("a result");
                ids.push(handle.id().to_owned());
            }
            ids.sort();
            world.log(&world.launch.name, "recovered", &ids.join(" "));
        }
    }
}
