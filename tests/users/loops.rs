//! Loops of other shapes, retried.

use durable::{Status, branch, step, workflow};
use futures_util::future::{join_all, try_join_all};
use futures_util::{StreamExt, stream};

use crate::kit::*;

#[workflow]
async fn two_phases(references: bool) -> durable::Result<Vec<String>> {
    let (mut ready, mut error, mut receipts) = (Vec::new(), None, Vec::new());
    for who in ABC {
        match reserve(who).await {
            Ok(_) => ready.push(who),
            Err(found) => error = Some(found),
        }
    }
    for who in ready {
        let reference = if references { durable::uuid().await.to_string() } else { String::new() };
        receipts.push(transfer(who, reference).await?);
    }
    error.map_or(Ok(receipts), Err)
}

#[tokio::test]
async fn checking_all_and_then_paying_the_good_ones_needs_one_retry() {
    let case = failed!(two_phases(false), ["reserve a"]);
    case.retry().await;
    case.succeeds(&PAID).await;
}

#[tokio::test]
async fn checking_all_and_then_paying_with_a_uuid_pays_nobody_twice() {
    let case = failed!(two_phases(true), ["reserve a"]);
    case.retry().await;
    if let Some(step) = case.question().await {
        case.engine.retry("r").as_new(step.as_str()).await.unwrap();
    }
    for _ in 0..2 {
        if let Some(step) = case.question().await {
            case.engine.retry("r").same_as(step.as_str(), 1).await.unwrap();
        }
    }
    case.succeeds(&PAID).await;
}

async fn with_uuid(who: &str) -> durable::Result<String> {
    reserve(who).await?;
    transfer(who, durable::uuid().await.to_string()).await
}

#[workflow]
async fn fan_out(buffered: bool) -> durable::Result<Vec<String>> {
    if buffered {
        all(stream::iter(0..3).map(|n| with_uuid(ABC[n])).buffer_unordered(2).collect().await)
    } else {
        all(join_all(ABC.map(with_uuid)).await)
    }
}

#[tokio::test]
async fn a_join_all_with_a_uuid_for_each_item_needs_one_retry() {
    let case = failed!(fan_out(false), ["reserve a"]);
    case.retry().await;
    case.succeeds(&PAID).await;
}

#[tokio::test]
async fn a_buffered_stream_with_a_uuid_for_each_item_needs_one_retry() {
    let case = failed!(fan_out(true), ["reserve a"]);
    case.retry().await;
    case.succeeds(&PAID).await;
}

#[workflow]
async fn fails_fast(references: bool) -> durable::Result<Vec<String>> {
    if references { try_join_all(ABC.map(with_uuid)).await } else { try_join_all(ABC.map(serve)).await }
}

async fn dropped_payments_keep_their_keys(references: bool) {
    let case = Case::failing(&["reserve a"]).await;
    ["reserve a", "pay b"].iter().for_each(|label| case.site.probe.hold(label));
    begin!(case, fails_fast(references));
    case.sees("pay b", 1).await;
    case.sees("did pay c", 1).await;
    tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    case.site.probe.release("reserve a");
    case.is(Status::Error).await;
    case.heal();
    case.site.probe.release("pay b");
    case.retry().await;
    case.succeeds(&PAID).await;
}

#[tokio::test]
async fn a_payment_that_try_join_all_dropped_keeps_its_key() {
    dropped_payments_keep_their_keys(false).await;
}

#[tokio::test]
async fn a_payment_with_a_uuid_that_try_join_all_dropped_keeps_its_key() {
    dropped_payments_keep_their_keys(true).await;
}

#[step]
async fn staff(team: &str) -> durable::Result<Vec<String>> {
    effect(&format!("list {team}")).await?;
    Ok(team.chars().map(String::from).collect())
}

#[workflow]
async fn teams(names: Vec<String>, references: bool) -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for team in names {
        match staff(&team).await {
            Err(error) => results.push(Err(error)),
            Ok(staff) => {
                for who in staff {
                    let reference = if references { durable::uuid().await.to_string() } else { String::new() };
                    results.push(transfer(&who, reference).await);
                }
            }
        }
    }
    all(results)
}

#[tokio::test]
async fn nested_loops_with_a_failure_at_each_level_need_one_retry() {
    let case = failed!(teams(vec!["ab".into(), "cd".into(), "e".into()], true), ["list ab", "pay c"]);
    case.retry().await;
    case.succeeds(&["pay a", "pay b", "pay c", "pay d", "pay e"]).await;
}

#[tokio::test]
async fn somebody_in_two_teams_is_paid_for_both() {
    let case = failed!(teams(vec!["ab".into(), "bc".into()], false), ["list ab"]);
    case.retry().await;
    if let Some(step) = case.question().await {
        case.engine.retry("r").as_new(step.as_str()).await.unwrap();
    }
    if let Some(step) = case.question().await {
        case.engine.retry("r").same_as(step.as_str(), 1).await.unwrap();
    }
    case.succeeds(&["pay a", "pay b", "pay b", "pay c"]).await;
}

#[workflow]
async fn branches_by_number() -> durable::Result<Vec<String>> {
    let (mut ready, mut results) = (Vec::new(), Vec::new());
    for who in ABC {
        match reserve(who).await {
            Ok(_) => ready.push(who),
            Err(error) => results.push(Err(error)),
        }
    }
    let lanes =
        ready.into_iter().enumerate().map(|(n, who)| branch(format!("lane-{n}"), async move { pay(who).await }));
    results.extend(join_all(lanes).await);
    all(results)
}

#[tokio::test]
async fn branches_named_by_index_pay_nobody_twice() {
    let case = failed!(branches_by_number(), ["reserve a"]);
    case.retry().await;
    // Whatever the operator answers to a question about `b` or `c`, it is not "this is a new call".
    for _ in 0..3 {
        match case.question().await {
            Some(step) if step.starts_with("lane-0") => case.engine.retry("r").as_new(&*step).await.unwrap(),
            Some(step) => case.engine.retry("r").same_as(&*step, 1).await.unwrap(),
            None => break,
        }
    }
    case.succeeds(&PAID).await;
}

#[step]
async fn rate() -> durable::Result<String> {
    effect("rate").await
}

#[workflow]
async fn early_exit_on_the_new_path() -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for who in ABC {
        match reserve(who).await {
            Ok(_) => results.push(Ok(transfer(who, durable::uuid().await.to_string()).await?)),
            Err(error) => results.push(Err(error)),
        }
    }
    all(results)
}

#[tokio::test]
async fn results_set_aside_survive_a_retry_that_fails_early_a_pause_and_a_cancel() {
    let case = failed!(early_exit_on_the_new_path(), ["reserve a"]);
    case.fail("pay a");
    assert_eq!(case.retry().await, Status::Error);
    case.heal();
    case.site.probe.hold("pay a");
    case.engine.retry("r").await.unwrap();
    case.sees("pay a", 2).await;
    case.engine.pause("r").await.unwrap();
    case.is(Status::Paused).await;
    case.engine.resume("r").await.unwrap();
    case.sees("pay a", 3).await;
    case.engine.cancel("r").await.unwrap();
    case.is(Status::Cancelled).await;
    tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    case.site.probe.release("pay a");
    case.retry().await;
    case.succeeds(&PAID).await;
    let replayer = durable::testing::Replayer::with(durable::Durable::builder().state(case.site.probe.clone()));
    replayer.check_stored(&case.engine, durable::Filter::new()).await.unwrap().assert_all_fit();
}

#[workflow]
async fn looks_up_the_rate_once() -> durable::Result<Vec<String>> {
    let (mut cached, mut results) = (None, Vec::new());
    for who in ABC {
        if let Err(error) = reserve(who).await {
            results.push(Err(error));
            continue;
        }
        if cached.is_none() {
            cached = Some(format!("{} {}", rate().await?, durable::uuid().await));
        }
        results.push(transfer(who, cached.clone().unwrap()).await);
    }
    all(results)
}

#[tokio::test]
async fn a_batch_id_made_at_the_first_good_item_pays_nobody_twice() {
    let case = failed!(looks_up_the_rate_once(), ["reserve a"]);
    case.retry().await;
    for _ in 0..3 {
        if let Some(step) = case.question().await {
            case.engine.retry("r").same_as(step.as_str(), 1).await.unwrap();
        }
    }
    case.succeeds(&PAID).await;
}

struct Account(&'static str);

#[durable::workflows]
impl Account {
    #[step]
    async fn check(&self) -> durable::Result<String> {
        effect(&format!("check {}", self.0)).await
    }

    #[step]
    async fn credit(&self, _cents: u64) -> durable::Result<String> {
        effect(&format!("pay {}", self.0)).await
    }
}

#[workflow]
async fn accounts() -> durable::Result<Vec<String>> {
    let (mut good, mut results) = (Vec::new(), Vec::new());
    for account in ABC.map(Account) {
        match account.check().await {
            Ok(_) => good.push(account),
            Err(error) => results.push(Err(error)),
        }
    }
    for account in good {
        results.push(account.credit(100).await);
    }
    all(results)
}

#[tokio::test]
async fn steps_on_an_unreadable_self_in_two_phases_pay_nobody_twice() {
    let case = failed!(accounts(), ["check a"]);
    case.retry().await;
    for _ in 0..6 {
        match case.question().await {
            Some(step) if step.ends_with("credit#1") => case.engine.retry("r").as_new(step.as_str()).await.unwrap(),
            Some(step) => case.engine.retry("r").same_as(step.as_str(), 1).await.unwrap(),
            None => break,
        }
    }
    case.succeeds(&PAID).await;
}

#[workflow]
async fn requeues() -> durable::Result<()> {
    let (mut second_round, mut error) = (Vec::new(), None);
    for who in ABC {
        if reserve(who).await.is_err() {
            second_round.push(who);
        } else {
            pay(who).await?;
        }
    }
    for who in second_round {
        error = serve(who).await.err().or(error);
    }
    error.map_or(Ok(()), Err)
}

#[tokio::test]
async fn a_second_round_for_the_failed_is_retried_in_that_round() {
    let case = failed!(requeues(), ["reserve a", "reserve b"]);
    case.retry().await;
    case.is(Status::Success).await;
    assert_eq!(case.logged("did pay "), ["c", "b", "a"]);
}

#[workflow]
async fn either_arm() -> durable::Result<()> {
    let quote = rate().await;
    if quote.is_ok() {
        pay("a").await?;
        mail("a").await?;
    } else {
        pay("a").await?;
    }
    quote.map(drop)
}

#[tokio::test]
async fn the_same_payment_in_both_arms_of_an_if_is_not_made_twice() {
    let case = failed!(either_arm(), ["rate"]);
    case.retry().await;
    case.did(&["pay a"]).await;
}

#[step(transaction)]
async fn post(tx: &durable::Transaction<'_>, table: &str, who: &str, _at: String) -> durable::Result<String> {
    tx.execute(&format!("insert into {table} values ($1)"), &[&who]).await?;
    effect(&format!("pay {who}")).await
}

#[workflow]
async fn postings(table: String) -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for who in ["a", "b", "a", "c"] {
        results.push(post(&table, who, format!("{:?}", durable::now().await)).await);
    }
    all(results)
}

#[tokio::test]
async fn transactional_postings_with_a_repeated_payee_are_each_made_once() {
    let case = Case::failing(&["pay a", "pay c"]).await;
    case.site.sql().await.batch_execute("create table postings (who text)").await.unwrap();
    begin!(case, postings(format!("{}.postings", case.site.schema)));
    case.is(Status::Error).await;
    case.site.probe.clear("fail pay a");
    case.retry().await;
    case.heal();
    case.retry().await;
    case.succeeds(&["pay a", "pay a", "pay b", "pay c"]).await;
    assert_eq!(case.site.count("select count(*) from postings").await, 4);
}

#[workflow]
async fn one_batch() -> durable::Result<Vec<String>> {
    let (mut ready, mut results) = (Vec::new(), Vec::new());
    for who in ABC {
        match reserve(who).await {
            Ok(_) => ready.push(who),
            Err(error) => results.push(Err(error)),
        }
    }
    rate().await?;
    for who in ready {
        results.push(pay(who).await);
    }
    all(results)
}

#[tokio::test]
async fn a_call_between_two_loops_is_kept_with_no_question() {
    let case = failed!(one_batch(), ["reserve a"]);
    case.retry().await;
    case.succeeds(&["rate", "pay a", "pay b", "pay c"]).await;
}
