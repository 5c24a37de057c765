//! A retry repeats what failed the run and what had not happened, and nothing else.

use durable::{Error, Filter, Status, recv, sleep, step, workflow};
use support::{Site, act, probe, reaches, soon};

use crate::{HOUR, at_rest, settled, settles_as};

#[workflow]
async fn vetoable() -> durable::Result<()> {
    if let Err(error) = act("prepare").await {
        sleep(HOUR).await;
        return Err(error);
    }
    tokio::select! {
        _ = recv::<()>("veto", None) => act("withdraw").await?,
        () = sleep(HOUR) => act("ship").await?,
    };
    Ok(())
}

#[tokio::test]
async fn a_timer_on_the_success_path_does_not_take_the_finished_sleep_of_the_error_path() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail prepare");
    vetoable().id("v").on(&engine).start().await.unwrap();
    reaches(&engine, "v", Status::Suspended).await;
    engine.shutdown().await;
    site.skip(HOUR * 2).await;
    let engine = site.engine().await;
    settles_as(&engine, "v", Status::Error).await;

    site.probe.clear("fail prepare");
    engine.retry("v").await.unwrap();
    let status = at_rest(&engine, "v").await;
    assert_eq!(site.probe.take(), ["prepare", "prepare"], "the time for a veto was cut short");
    assert_eq!(status, Status::Suspended);
    engine.send("v", "veto", &()).await.unwrap();
    settles_as(&engine, "v", Status::Success).await;
    assert_eq!(site.probe.take(), ["withdraw"]);
}

#[step]
async fn card(what: &str) -> durable::Result<()> {
    probe().hit(format!("card for {what}"));
    if probe().is_set("declined") { Err(Error::msg("the card was declined")) } else { Ok(()) }
}

#[workflow]
async fn purchase() -> durable::Result<()> {
    if card("goods").await.is_err() {
        act("wallet for goods").await?;
    }
    act("pack").await?;
    card("shipping").await
}

#[tokio::test]
async fn a_handled_error_stays_handled_though_it_reads_like_the_one_that_failed_the_run() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("declined");
    soon(purchase().id("p").on(&engine)).await.unwrap_err();
    assert_eq!(site.probe.take(), ["card for goods", "wallet for goods", "pack", "card for shipping"]);

    site.probe.clear("declined");
    engine.retry("p").await.unwrap();
    settled(&engine, "p").await;
    assert_eq!(site.probe.take(), ["card for shipping"]);
    settles_as(&engine, "p", Status::Success).await;
}

#[step]
async fn charge(order: &str) -> durable::Result<String> {
    act(&format!("charge {order}")).await
}

#[workflow]
async fn checkout(order: String) -> durable::Result<String> {
    charge(&order).await?;
    act(&format!("ship {order}")).await
}

#[tokio::test]
async fn a_bulk_retry_passes_over_a_run_that_a_rerun_has_finished_but_not_one_whose_rerun_failed() {
    let site = Site::new().await;
    let engine = site.engine().await;
    for order in ["mended", "open"] {
        site.probe.set(format!("fail charge {order}"));
        soon(checkout(order.into()).id(order).on(&engine)).await.unwrap_err();
    }
    engine.rerun("mended").pin("charge", "paid by hand").id("by hand").start().await.unwrap();
    settles_as(&engine, "by hand", Status::Success).await;
    engine.rerun("open").id("in vain").start().await.unwrap();
    settles_as(&engine, "in vain", Status::Error).await;

    site.probe.take();
    site.probe.clear("fail charge mended");
    site.probe.clear("fail charge open");
    let failed = || Filter::new().status(Status::Error);
    let mended = engine.retry_all(failed().id_prefix("mended")).await.unwrap();
    let open = engine.retry_all(failed().id_prefix("open")).await.unwrap();
    let statuses = [settled(&engine, "mended").await, settled(&engine, "open").await];
    assert_eq!(site.probe.take(), ["charge open", "ship open"]);
    assert_eq!(statuses, [Status::Error, Status::Success]);
    assert!(mended.retried.is_empty() && mended.refused.is_empty(), "{mended:?}");
    assert_eq!(mended.superseded, [("mended".to_owned(), "by hand".to_owned())]);
    assert_eq!(open.retried, ["open"]);
    assert!(open.superseded.is_empty(), "{open:?}");

    let reruns = engine.reruns("mended").await.unwrap();
    assert!(matches!(&reruns[..], [run] if run.id == "by hand" && run.status == Status::Success), "{reruns:#?}");
}
