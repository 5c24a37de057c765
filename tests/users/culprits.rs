//! A handled error stays handled, and the usual loop needs no help.

use anyhow::Context;
use durable::{Error, call_tool, step, workflow};
use futures_util::future::join_all;
use serde_json::json;

use crate::kit::*;

#[step]
async fn stock() -> u32 {
    0
}

#[workflow]
async fn short_of_stock() -> durable::Result<()> {
    if pay("a").await.is_err() {
        cheque("a").await?;
    }
    let missing = 1 - stock().await;
    if missing > 0 { Err(Error::msg(format!("{missing} item is out of stock"))) } else { Ok(()) }
}

#[tokio::test]
async fn a_number_in_an_unrelated_error_does_not_repeat_a_handled_payment() {
    let case = failed!(short_of_stock(), ["pay a"]);
    case.retry().await;
    assert_eq!(case.logged("did "), ["cheque a"], "{}", case.story("r").await);
}

#[step]
async fn charge(who: &str, by: &str) -> Result<String, Trouble> {
    effect(&format!("charge {who} {by}")).await.map_err(|_| Trouble::Declined)
}

#[workflow]
async fn card_or_wallet() -> Result<(), Trouble> {
    let mut last = Ok(());
    for who in ABC {
        if charge(who, "card").await.is_err()
            && let Err(error) = charge(who, "wallet").await
        {
            last = Err(error);
        }
    }
    last
}

const CHARGES: [&str; 3] = ["charge a card", "charge b card", "charge b wallet"];

/// The wallet has paid for `a`, so nothing may charge its card.
async fn a_is_charged_once(case: &Case) {
    case.retry().await;
    assert_eq!(case.logged("did charge a "), ["wallet"], "{}", case.story("r").await);
    case.is(durable::Status::Success).await;
    assert_eq!(case.logged("did charge b ").len(), 1);
}

#[tokio::test]
async fn a_typed_error_that_a_fallback_handled_is_not_repeated_for_its_twin() {
    a_is_charged_once(&failed!(card_or_wallet(), CHARGES)).await;
}

#[workflow]
async fn first_provider() -> Result<(), Trouble> {
    let mut unpaid = Vec::new();
    'payees: for who in ABC {
        for by in ["card", "wallet"] {
            if charge(who, by).await.is_ok() {
                continue 'payees;
            }
        }
        unpaid.push(who.to_owned());
    }
    if unpaid.is_empty() { Ok(()) } else { Err(Trouble::Unpaid(unpaid)) }
}

#[tokio::test]
async fn an_inner_loop_over_providers_charges_nobody_twice() {
    a_is_charged_once(&failed!(first_provider(), CHARGES)).await;
}

#[workflow]
async fn one_order() -> Result<(), Trouble> {
    for by in ["card", "wallet"] {
        if charge("a", by).await.is_ok() {
            return Ok(());
        }
    }
    Err(Trouble::Declined)
}

#[workflow]
async fn provider_then_shipping() -> Result<(), Trouble> {
    for by in ["card", "wallet"] {
        if charge("a", by).await.is_ok() {
            break;
        }
    }
    ship("a").await.map(drop).map_err(|_| Trouble::NotShipped)
}

#[tokio::test]
async fn a_failed_shipment_does_not_repeat_the_provider_that_was_passed_over() {
    let case = failed!(provider_then_shipping(), ["charge a card", "ship a"]);
    assert_eq!(case.retry().await, durable::Status::Paused);
    case.engine.retry("r").again("ship").await.unwrap();
    case.succeeds(&["charge a wallet", "ship a"]).await;
}

#[tokio::test]
async fn of_two_failed_providers_only_one_charges() {
    let case = failed!(one_order(), ["charge a card", "charge a wallet"]);
    case.retry().await;
    case.is(durable::Status::Success).await;
    assert_eq!(case.logged("did ").len(), 1);
}

#[step]
async fn flaky(who: &str) -> durable::Result<String> {
    if who == "a" && support::probe().hit("flake") == 1 {
        return Err(Error::msg("try later"));
    }
    effect(&format!("pay {who}")).await
}

#[workflow]
async fn tries_twice() -> durable::Result<()> {
    let mut failed = 0;
    'payees: for who in ABC {
        for _ in 0..2 {
            if flaky(who).await.is_ok() {
                continue 'payees;
            }
        }
        failed += 1;
    }
    if failed == 0 { Ok(()) } else { Err(Error::msg(format!("{failed} payees failed"))) }
}

#[tokio::test]
async fn a_hand_written_second_attempt_is_not_paid_again() {
    let case = failed!(tries_twice(), ["pay b"]);
    case.retry().await;
    assert_eq!(case.logged("did "), ["pay a", "pay c", "pay b"], "{}", case.story("r").await);
}

#[workflow]
async fn cheques_for_the_rest(concurrent: bool) -> anyhow::Result<()> {
    let mut results = Vec::new();
    if concurrent {
        results = join_all(ABC.map(|who| pay(who))).await;
    } else {
        for who in ABC {
            results.push(pay(who).await);
        }
    }
    for (who, result) in ABC.into_iter().zip(results) {
        if result.is_err() {
            cheque(who).await.map_err(|error| anyhow::anyhow!("no cheque for {who}: {error}"))?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_payee_who_got_a_cheque_in_a_second_loop_is_not_paid_too() {
    let case = failed!(cheques_for_the_rest(false), ["pay a", "pay b", "cheque b"]);
    case.retry().await;
    case.succeeds(&["cheque a", "cheque b", "pay c"]).await;
}

#[tokio::test]
async fn a_payee_who_got_a_cheque_after_a_join_all_is_not_paid_too() {
    let case = failed!(cheques_for_the_rest(true), ["pay a", "pay b", "cheque b"]);
    case.retry().await;
    case.succeeds(&["cheque a", "cheque b", "pay c"]).await;
}

#[workflow]
async fn tells_the_unpaid() -> Result<(), Trouble> {
    let mut unpaid = Vec::new();
    for who in ["alice", "bob", "carol"] {
        if pay(who).await.is_err() {
            mail(who).await.ok();
            unpaid.push(who.to_owned());
        }
    }
    if unpaid.is_empty() { Ok(()) } else { Err(Trouble::Unpaid(unpaid)) }
}

#[tokio::test]
async fn a_loop_that_mails_the_unpaid_and_names_them_needs_one_retry() {
    let case = failed!(tells_the_unpaid(), ["pay alice", "pay bob"]);
    case.retry().await;
    case.succeeds(&["pay alice", "pay bob", "pay carol"]).await;
}

#[workflow]
async fn counts_either_failure() -> anyhow::Result<()> {
    let mut failed = 0;
    for who in ABC {
        failed += usize::from(serve(who).await.is_err());
    }
    anyhow::ensure!(failed == 0, "{failed} of 3 payees failed");
    Ok(())
}

#[tokio::test]
async fn one_loop_whose_items_fail_at_different_steps_needs_one_retry() {
    let case = failed!(counts_either_failure(), ["reserve a", "pay c"]);
    case.retry().await;
    case.succeeds(&PAID).await;
}

#[workflow]
async fn best_effort_mail() -> anyhow::Result<()> {
    let mut first = None;
    for who in ABC {
        match pay(who).await.map_err(anyhow::Error::from).with_context(|| format!("paying {who}")) {
            Ok(_) => drop(mail(who).await),
            Err(error) => drop(first.get_or_insert(error)),
        }
    }
    first.map_or(Ok(()), Err)
}

#[tokio::test]
async fn an_ignored_mail_error_stays_ignored_under_anyhow() {
    let case = failed!(best_effort_mail(), ["mail a", "pay b", "pay c"]);
    case.retry().await;
    case.succeeds(&["pay a", "pay b", "pay c", "mail b", "mail c"]).await;
}

/// Books a seat.
#[step(tool)]
async fn book_seat(airline: &str) -> durable::Result<String> {
    effect(&format!("book {airline}")).await
}

#[step]
async fn think(answers: &[String]) -> durable::Result<Option<String>> {
    effect(&format!("think {}", answers.len())).await?;
    Ok(match answers.last() {
        None => Some("x".into()),
        Some(last) if last.starts_with("error") => Some("y".into()),
        Some(_) => None,
    })
}

#[workflow]
async fn agent() -> anyhow::Result<()> {
    let mut answers = Vec::new();
    while let Some(airline) = think(&answers).await.map_err(|error| anyhow::anyhow!("the model failed: {error}"))? {
        let answer = call_tool("book_seat", &json!({ "airline": airline })).await;
        answers.push(answer.map_or_else(|error| format!("error: {error}"), |value| value.to_string()));
    }
    Ok(())
}

#[tokio::test]
async fn a_tool_error_that_went_back_to_the_model_is_not_repeated() {
    let case = failed!(agent(), ["book x", "think 2"]);
    case.retry().await;
    case.succeeds(&["book y"]).await;
}

#[workflow]
async fn agent_with_a_budget() -> durable::Result<()> {
    let mut answers = Vec::new();
    for _ in 0..2 {
        let Some(airline) = think(&answers).await? else { return Ok(()) };
        let answer = call_tool("book_seat", &json!({ "airline": airline })).await;
        answers.push(answer.map_or_else(|error| format!("error: {error}"), |value| value.to_string()));
    }
    Err(Error::msg("out of turns"))
}

#[tokio::test]
async fn an_agent_that_ran_out_of_turns_does_not_book_twice() {
    let case = failed!(agent_with_a_budget(), ["book x"]);
    case.retry().await;
    case.did(&["book y"]).await;
}
