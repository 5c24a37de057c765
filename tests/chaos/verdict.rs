//! Holds the effect log, the audit tables and the bank against the guarantees.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::time::SystemTime;

use support::worker::{Effect, Fleet};
use tokio_postgres::Client;

use crate::primary::Lost;
use crate::workload::{ACCOUNTS, Job};

#[derive(Default)]
pub struct Verdict {
    /// By the guarantee that they break.
    violations: BTreeMap<&'static str, Vec<String>>,
    runs: i64,
    pub recoveries: i64,
    retries: i64,
    checkpoints: usize,
    executions: usize,
    transfers: usize,
    caught_mid_poll: usize,
}

/// The output that was committed for each (run, label), and when it was written.
type Checkpoints = HashMap<(String, char), (String, SystemTime)>;

pub fn acknowledged(fleet: &Fleet) -> HashSet<String> {
    fleet.read(|all| all.iter().filter(|effect| effect.what == "started").map(|effect| effect.run.clone()).collect())
}

pub async fn judge(fleet: &Fleet, jobs: &[Job], thaws: &[(String, SystemTime)], lost: &Lost) -> Verdict {
    let sql = fleet.site.sql().await;
    let totals = sql
        .query_one(
            "select count(*), sum(recoveries), (select count(*) from incidents where status = 'CANCELLED') from runs",
            &[],
        )
        .await
        .unwrap();
    let mut verdict =
        Verdict { runs: totals.get(0), recoveries: totals.get(1), retries: totals.get(2), ..Verdict::default() };
    let checkpoints = verdict.checkpoints(&sql).await;
    let results = verdict.results(&sql, jobs, &checkpoints).await;
    let may_fail = jobs.iter().filter(|job| job.is_poison() || job.cancelled_after.is_some());
    let may_fail: HashSet<&str> = may_fail.map(|job| &*job.id).collect();
    fleet.read(|effects| verdict.effects(effects, &checkpoints, &results, thaws, (lost, &may_fail)));
    verdict.streams(&sql, &checkpoints, lost).await;
    verdict.bank(&sql, jobs, &checkpoints).await;
    for row in sql
        .query("select format('%s wrote %s of %s, %s', writer, what, run, holder) from stale_writes", &[])
        .await
        .unwrap()
    {
        verdict.note("a stale owner's write was accepted", row.get(0));
    }
    verdict
}

fn label(text: &str) -> Option<char> {
    text.parse().ok()
}

impl Verdict {
    pub fn is_clean(&self) -> bool {
        self.violations.is_empty()
    }

    fn note(&mut self, guarantee: &'static str, case: String) {
        self.violations.entry(guarantee).or_default().push(case);
    }

    async fn checkpoints(&mut self, sql: &Client) -> Checkpoints {
        let mut checkpoints = Checkpoints::new();
        for row in sql.query("select run, output, at from checkpoints order by at desc", &[]).await.unwrap() {
            let (run, output): (String, String) = (row.get(0), serde_json::from_str(row.get(1)).unwrap());
            let step = output.strip_prefix(&format!("{run} ")).and_then(|rest| rest.chars().next());
            let Some(step) = step else {
                self.note("a run got another's checkpoint", format!("{run} has {output:?}"));
                continue;
            };
            if checkpoints.insert((run, step), (output.clone(), row.get(2))).is_some() {
                self.note("a step has two checkpoints", output);
            }
        }
        self.checkpoints = checkpoints.len();
        checkpoints
    }

    /// Returns the right result of each job, as JSON.
    async fn results(&mut self, sql: &Client, jobs: &[Job], checkpoints: &Checkpoints) -> HashMap<String, String> {
        let ends = "select id, case status when 'SUCCESS' then convert_from(output, 'UTF8')
                                           else concat_ws(' ', status, reason, waiting, failure, created_at,
                                               (select json_agg(c) from callbacks c where run = key),
                                               (select json_agg(array[seq, kind]) from inbox where run_key = key),
                                               (select json_agg(json_build_array(seq, name, state)) from entries where run_key = key))
                               end from runs";
        let ends: HashMap<String, String> =
            sql.query(ends, &[]).await.unwrap().iter().map(|row| (row.get(0), row.get(1))).collect();
        let mut results = HashMap::new();
        for job @ Job { id, steps, .. } in jobs {
            if job.is_poison() {
                if !ends.get(id).is_some_and(|end| end.starts_with("MAX_RECOVERY_ATTEMPTS_EXCEEDED")) {
                    self.note("a poison run was not given up", format!("{id}: {:?}", ends.get(id)));
                }
                continue;
            }
            let outputs: Vec<_> = steps.iter().map(|step| checkpoints.get(step).map(|(output, _)| output)).collect();
            let right = serde_json::to_string(&outputs).unwrap();
            if ends.get(id) != Some(&right) {
                self.note(
                    "a start did not finish with the right result",
                    format!("{id}: {:?}, not {right}", ends.get(id)),
                );
            }
            results.insert(id.clone(), right);
        }
        results
    }

    fn effects(
        &mut self,
        effects: &[Effect],
        checkpoints: &Checkpoints,
        results: &HashMap<String, String>,
        thaws: &[(String, SystemTime)],
        (lost, may_fail): (&Lost, &HashSet<&str>),
    ) {
        // A freeze can fall between the check of the lease and the body of a step. A worker has one thread, so the run
        // that this happens to is the first to log anything after the thaw, and no other run can come between.
        let mid_poll: HashSet<(&str, SystemTime)> = thaws
            .iter()
            .flat_map(|(worker, thawed)| {
                let mut since =
                    effects.iter().filter(move |effect| effect.by == *worker && effect.at >= *thawed).peekable();
                let first = since.peek().map(|effect| &effect.run);
                since.take_while(move |effect| Some(&effect.run) == first).map(|effect| (&*effect.by, effect.at))
            })
            .collect();

        let mut executed = HashSet::new();
        for effect @ Effect { at, by, run, what, value } in effects {
            let checkpoint = |step| checkpoints.get(&(run.clone(), step));
            if let Some(step) = label(what) {
                self.executions += 1;
                executed.insert(value);
                // The transfer logs from inside its transaction, whose writes `bank` judges.
                match checkpoint(step).is_some_and(|(_, written)| at > written) && step != 't' {
                    true if mid_poll.contains(&(by, *at)) => self.caught_mid_poll += 1,
                    true => self.note("a step ran again after its checkpoint", format!("{effect:?}")),
                    false => {}
                }
            } else if let Some(step) = what.strip_suffix(" seen").and_then(label) {
                if checkpoint(step).is_none_or(|(output, _)| output != value) && !lost.outputs.contains(value) {
                    self.note("a workflow saw an output that was not committed", format!("{effect:?}"));
                }
            } else if what == "result" && results.get(run) != Some(value) {
                if !lost.results.contains(&(run.clone(), value.clone())) {
                    self.note("a caller got a wrong result", format!("{effect:?}"));
                }
            } else if matches!(&**what, "failed" | "refused") && !value.contains("shut down") {
                let was_stopped =
                    ["cancelled on request", "max_recovery_attempts"].iter().any(|why| value.contains(why));
                let was_lost = lost.starts.contains(run) && value.contains("there is no workflow");
                if !(was_lost || was_stopped && may_fail.contains(&**run)) {
                    self.note("a caller got an error", format!("{effect:?}"));
                }
            }
        }
        for (output, _) in checkpoints.values().filter(|(output, _)| !executed.contains(output)) {
            self.note("a checkpoint holds what no step returned", output.clone());
        }
    }

    async fn streams(&mut self, sql: &Client, checkpoints: &Checkpoints, lost: &Lost) {
        const SAID: &str = "select id, array(select convert_from(payload, 'UTF8') from published
                                             where run_key = key and is_void is null),
                   (select json_agg(json_build_array(at, token, execution, is_void))::text from published where run_key = key),
                   (select json_agg(json_build_array(at, status, executor_id))::text from incidents where run_key = key)
            from runs where workflow = 'haggler'";
        for row in sql.query(SAID, &[]).await.unwrap() {
            let items = row.get::<_, Vec<&str>>(1).into_iter().map(|item| serde_json::from_str(item).unwrap());
            let items: Vec<String> = items.filter(|item| !lost.voided.contains(item)).collect();
            let output = checkpoints.get(&(row.get(0), 'a')).map(|(output, _)| output);
            if !items.iter().eq(output.filter(|output| !lost.items.contains(*output) || items.contains(output))) {
                self.note(
                    "a stream does not hold just what its step's last execution said",
                    format!("{items:?}, {output:?}, {:?}", [2, 3].map(|column| row.get::<_, Option<&str>>(column))),
                );
            }
        }
    }

    async fn bank(&mut self, sql: &Client, jobs: &[Job], checkpoints: &Checkpoints) {
        const ONCE: &str = "a transfer was not applied exactly once";
        let mut ledger = HashMap::<String, Vec<String>>::new();
        for row in sql.query("select run, output from ledger", &[]).await.unwrap() {
            ledger.entry(row.get(0)).or_default().push(row.get(1));
        }
        let mut balances = vec![0; ACCOUNTS as usize];
        for (id, (from, to, cents)) in jobs.iter().filter_map(|job| Some((&job.id, job.transfer?))) {
            self.transfers += 1;
            balances[from as usize] -= cents;
            balances[to as usize] += cents;
            let (lines, checkpoint) = (ledger.remove(id).unwrap_or_default(), checkpoints.get(&(id.clone(), 't')));
            if checkpoint.is_none_or(|(output, _)| lines != [output.as_str()]) {
                self.note(ONCE, format!("{id}: {lines:?}"));
            }
        }
        let held: Vec<i32> =
            sql.query_one("select array(select balance from accounts order by id)", &[]).await.unwrap().get(0);
        if held != balances {
            self.note(ONCE, format!("the balances are {held:?}, not {balances:?}"));
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { violations, runs, recoveries, retries, checkpoints, executions, transfers, caught_mid_poll } = self;
        writeln!(
            f,
            "{runs} runs with their children, {recoveries} recoveries, {retries} cancelled and retried, {transfers} transfers"
        )?;
        writeln!(
            f,
            "{executions} executions of {checkpoints} steps; {caught_mid_poll} begun late by a thawed process"
        )?;
        for (guarantee, cases) in violations {
            writeln!(f, "VIOLATED {} times: {guarantee}", cases.len())?;
            cases.iter().take(3).try_for_each(|case| writeln!(f, "    {case}"))?;
        }
        write!(f, "{} violations", violations.values().map(Vec::len).sum::<usize>())
    }
}
