use durable::{ErrorKind, ToolError, call_tool, step, workflow};
use futures_util::future::join_all;
use serde_json::{Value, json};
use support::{Site, act, soon};

/// Repeats a word.
#[step(tool)]
async fn repeat(word: &str, times: Option<usize>) -> durable::Result<String> {
    Ok(act(word).await?.repeat(times.unwrap_or(1)))
}

#[workflow]
async fn agent(calls: Vec<(String, Value)>) -> durable::Result<Vec<Result<Value, ToolError>>> {
    let answers = join_all(calls.iter().map(|(name, arguments)| call_tool(name, arguments))).await;
    act("end").await?;
    Ok(answers)
}

#[tokio::test]
async fn tools_are_checkpointed_and_their_errors_can_be_shown_to_a_model() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.hold("end");
    site.probe.set("fail bad");
    let calls = [
        ("repeat", json!({"word": "ab", "times": 2})),
        ("repaet", json!({})),
        ("repeat", json!({"word": 3})),
        ("repeat", json!({"word": "x", "tims": 2})),
        ("repeat", json!({"word": "bad"})),
    ];
    let call = || agent(calls.iter().map(|(name, arguments)| (name.to_string(), arguments.clone())).collect()).id("a");
    call().on(&doomed).start().await.unwrap();
    site.probe.sees("end", 1).await;
    doomed.crash().await;
    site.probe.release("end");

    let answers = soon(call().on(&site.engine().await)).await.unwrap();
    assert_eq!((&answers[0], site.probe.count("ab"), site.probe.count("bad")), (&Ok(json!("abab")), 1, 1));
    let errors: Vec<String> = answers[1..].iter().map(|answer| answer.as_ref().unwrap_err().to_string()).collect();
    assert_eq!(errors[0], r#"there is no tool named "repaet"; the tools are: repeat"#);
    assert!(errors[1].starts_with("bad arguments for repeat(word: ") && errors[1].contains("string"), "{}", errors[1]);
    assert!(errors[2].ends_with(r#"it has no argument "tims""#), "{}", errors[2]);
    assert_eq!(errors[3], "bad broke");
}

#[tokio::test]
async fn a_tool_can_be_tried_alone_as_a_run_of_its_own() {
    let site = Site::new().await;
    let (_engine, client) = (site.engine().await, site.client().await);
    assert_eq!(durable::tools()[0].description.trim(), "Repeats a word.");
    assert_eq!(soon(client.call_tool("repeat", &json!({"word": "hi"})).id("try")).await.unwrap(), "hi");
    let history = client.history("try").await.unwrap();
    assert_eq!((&*history.run.workflow, &*history.operations[0].name), ("tool:repeat", "repeat"));
    assert_eq!(client.call_tool("none", &json!({})).start().await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(client.call_tool("repeat", &json!([])).start().await.unwrap_err().kind(), ErrorKind::InvalidInput);
}
