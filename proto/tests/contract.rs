//! The contract only grows. `contract.txt` has a line for all that has been released, and never loses one.

use std::collections::BTreeSet;

use protox::prost_reflect::DescriptorPool;

/// All that a client's generated code, the wire or the JSON mapping depends on.
fn facts() -> BTreeSet<String> {
    let (pool, mut facts) = (DescriptorPool::decode(rollgrid_proto::DESCRIPTORS).unwrap(), BTreeSet::new());
    for method in pool.services().flat_map(|service| service.methods().collect::<Vec<_>>()) {
        let [input, output] =
            [method.is_client_streaming(), method.is_server_streaming()].map(|it| if it { "stream " } else { "" });
        let (name, takes, gives) = (method.full_name(), method.input(), method.output());
        facts.insert(format!("{name}({input}{}) returns ({output}{})", takes.name(), gives.name()));
    }
    for field in pool.all_messages().flat_map(|message| message.fields().collect::<Vec<_>>()) {
        let label = match field.containing_oneof() {
            Some(group) if group.is_synthetic() => " optional".to_owned(),
            Some(group) => format!(" in {}", group.name()),
            None => if field.is_list() || field.is_map() { " repeated" } else { "" }.to_owned(),
        };
        facts.insert(format!("{} = {}: {:?}{label}", field.full_name(), field.number(), field.kind()));
    }
    for value in pool.all_enums().flat_map(|kind| kind.values().collect::<Vec<_>>()) {
        facts.insert(format!("{} = {}", value.full_name(), value.number()));
    }
    facts
}

#[test]
fn nothing_released_has_changed_and_all_that_is_new_is_listed() {
    let (released, present) = (include_str!("contract.txt").lines().map(String::from).collect(), facts());
    let show = |from: &BTreeSet<String>, but| from.difference(but).map(|fact| format!("\n{fact}")).collect::<String>();
    assert!(
        present.is_superset(&released),
        "this would break clients; add a field instead:{}",
        show(&released, &present)
    );
    assert!(present.is_subset(&released), "add these lines to contract.txt:{}", show(&present, &released));
}
