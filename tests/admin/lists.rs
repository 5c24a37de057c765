use crate::rig::{Rig, TOKEN};

/// Enough for a range of ids or times to be too wide to read whole.
const RUNS: u32 = 12_000;

#[tokio::test]
async fn every_filter_finds_what_sql_finds_page_by_page() {
    let rig = Rig::with(|builder| builder.client_only(), |admin| admin.token(TOKEN)).await;
    let sql = rig.site.sql().await;
    let fill = format!(
        "insert into runs (id, workflow, status, queue, tenant, app_version, parent_key, created_at, finished_at,
                           input_codec, input)
         select case when n % 997 = 0 then 'rare%' else 'run-' end || n,
                (array['order', 'Mailer/eu::send', 'Mailer/us::send'])[n % 3 + 1],
                case when n % 1009 = 0 then 'ERROR' when n % 1013 = 0 then 'CRASHED' when n % 1019 = 0 then 'PAUSED'
                     else 'SUCCESS' end,
                'q' || n % 2, 't' || n % 700, 'v' || n / 5000, case when n % 1500 = 0 then 1 end,
                '2020-01-01Z'::timestamptz + (n + n % 7 * 3) * interval '1 minute',
                case when n % 1019 <> 0 then now() end, 0, '{{}}'
         from generate_series(1, {RUNS}) n"
    );
    sql.batch_execute(&fill).await.unwrap();
    let cases = [
        ("executions?", "true"),
        ("executions?status=error,crashed&status=paused", "status <> 'SUCCESS'"),
        ("executions?status=success&workflow=order", "status = 'SUCCESS' and workflow = 'order'"),
        ("executions?status=error&class=Mailer", "status = 'ERROR' and workflow <> 'order'"),
        ("executions?class=Mailer/eu&tenant=t5", "workflow like '%eu%' and tenant = 't5'"),
        ("executions?workflow=none", "false"),
        ("executions?queue=q1&app_version=v0", "queue = 'q1' and app_version = 'v0'"),
        ("executions?parent=run-1", "parent_key = 1"),
        ("executions?id_prefix=rare%25", "id like 'rare%'"),
        ("executions?id_prefix=run-&tenant=t3", "id like 'run-%' and tenant = 't3'"),
        ("executions?created_before=2020-01-09T00:00:00Z", "created_at < '2020-01-09Z'"),
        ("executions?id_prefix=run-1", "id like 'run-1%'"),
        ("executions?id_prefix=run-2&status=success", "id like 'run-2%' and status = 'SUCCESS'"),
        ("executions?created_before=2020-01-02T00:00:00Z", "created_at < '2020-01-02Z'"),
        ("executions?created_after=2020-01-09T08:10:00Z", "created_at >= '2020-01-09 08:10Z'"),
        ("executions?created_after=1h", "false"),
        ("executions?stranded=true", "status = 'PAUSED'"),
        ("workflows/send/executions?tenant=t9", "workflow <> 'order' and tenant = 't9'"),
        ("recovery/incomplete?", "status in ('CRASHED', 'PAUSED')"),
    ];
    for (route, condition) in cases {
        let rows = sql.query(&format!("select id from runs where {condition} order by key desc limit 15"), &[]).await;
        let expected: Vec<String> = rows.unwrap().iter().map(|row| row.get(0)).collect();
        let (mut found, mut after) = (Vec::new(), Some(String::new()));
        while let Some(cursor) = after.filter(|_| found.len() < 15) {
            let page = rig.get(&format!("{route}&limit=5&after={cursor}")).await.json(200);
            found.extend(page["runs"].as_array().unwrap().iter().map(|run| run["id"].as_str().unwrap().to_owned()));
            after = page["next"].as_str().map(str::to_owned);
        }
        assert_eq!(found, expected, "{route}");
    }
}
