//! What the manual shows is what the code has.

#[test]
fn the_tutorial_shows_the_whole_of_its_example() {
    let blocks = include_str!("../../docs/tutorial.md").split("```rust\n").skip(1);
    let shown: Vec<&str> = blocks.map(|block| block.split("```").next().unwrap()).collect();
    let (_, main) = include_str!("../../examples/orders/main.rs").split_once("\n\n").unwrap();
    let files = [include_str!("../../examples/orders/order.rs"), main, include_str!("../../examples/orders/tests.rs")];
    assert_eq!(shown.join("\n"), files.join("\n"));
}

#[test]
fn the_recipe_for_actix_is_its_example() {
    let (_, example) = include_str!("../../examples/integrations/actix.rs").split_once("\n\n").unwrap();
    assert!(include_str!("../../docs/recipes.md").contains(&format!("```rust,ignore\n{example}```")));
}

#[test]
fn the_manuals_diagram_has_exactly_the_legal_transitions() {
    let lines = include_str!("../../docs/concepts.md").lines().filter_map(|line| line.trim().split_once(" --> "));
    let mut drawn = Vec::new();
    for (sources, targets) in lines {
        for (from, to) in sources.split(" & ").flat_map(|from| targets.split(" & ").map(move |to| (from, to))) {
            drawn.push((from.parse().unwrap(), to.parse().unwrap()));
        }
    }
    let mut legal: Vec<_> = durable::__private::transitions().collect();
    drawn.sort();
    legal.sort();
    assert_eq!(drawn, legal);
}
