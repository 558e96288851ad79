#[test]
fn a_connection_that_ends_while_it_steps_aside_leaves_no_word_of_that() {
    let machine = Machine::with_budget(ONE_AT_A_TIME);
    let (mut client, me) = (running(machine), &machine.server.shared.processes[0]);
    let will_step_aside = || me.transaction.will_step_aside.load(Relaxed);
    client.0.expect_to_step_aside(true);
    assert!(will_step_aside());
    client.0.exit();
    assert!(!will_step_aside());
}
