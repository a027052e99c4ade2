//! What supervisors, terminals and limits do to a node's process.

use std::io::{BufRead, BufReader, PipeReader, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};

use fhs_testkit::{Cluster, PATIENCE, Signal, wait_for, wait_until};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::{Pid, kill_process};

use crate::{FHS, words};

/// Runs `node0` with its output going to a pipe that is full already.
fn run_unread(cluster: &Cluster) -> (Child, PipeReader) {
    let (reader, mut writer) = std::io::pipe().unwrap();
    fcntl_setfl(&writer, OFlags::NONBLOCK).unwrap();
    while writer.write(b"\n").is_ok() {}
    fcntl_setfl(&writer, OFlags::empty()).unwrap();
    let mut command = cluster.fhs().command(&words("run --home node0 --log-level debug --json"));
    command.stdin(Stdio::null()).stdout(writer.try_clone().unwrap()).stderr(writer);
    (cluster.fhs().reaper().spawn(&mut command).unwrap(), reader)
}

fn exit_code(child: &mut Child) -> Option<i32> {
    wait_for("the process to end", || child.try_wait().unwrap()).code()
}

#[test]
fn a_validator_whose_log_is_not_read_votes_says_so_and_stops_when_asked() {
    let cluster = Cluster::builder(FHS).validators(1).init();
    let ((mut child, _unread), node) = (run_unread(&cluster), cluster.node(0));
    node.wait_ready();
    cluster.commit(0);

    // An error is still an exit, though it cannot be printed.
    let (mut second, _also_unread) = run_unread(&cluster);
    node.wait_reason("log_stuck");
    cluster.commit(0);
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    assert_eq!(exit_code(&mut second), Some(1));
    assert_eq!(exit_code(&mut child), Some(0));
}

#[test]
fn lines_that_waited_arrive_and_a_reader_that_leaves_does_no_harm() {
    let cluster = Cluster::builder(FHS).validators(1).init();
    let ((mut child, reader), node) = (run_unread(&cluster), cluster.node(0));
    node.wait_ready();
    assert!(BufReader::new(reader).lines().any(|line| line.unwrap().contains("starting fhs")));
    cluster.commit(0);
    wait_until("the closed pipe to show", || node.wait_reason("log_stuck").contains("Broken pipe"));
    assert!(node.metrics().get("fhs_log_dropped_lines_total") > 0.0);
    cluster.commit(0);
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    assert_eq!(exit_code(&mut child), Some(0));
}

#[test]
fn each_signal_ends_in_working_or_in_a_clean_stop() {
    let cluster = Cluster::builder(FHS).validators(1).start();
    let node = cluster.node(0);
    for signal in
        [Signal::HUP, Signal::USR1, Signal::USR2, Signal::PIPE, Signal::TSTP, Signal::CONT]
    {
        node.signal(signal);
    }
    node.wait_log("SIGHUP");
    cluster.commit(0);

    node.freeze();
    // Both arrive at once, as when a supervisor signals a process and its group.
    [Signal::QUIT, Signal::TERM, Signal::CONT].into_iter().for_each(|signal| node.signal(signal));
    assert!(node.wait_exit().success() && node.log().trim_end().ends_with("stopped"));
}

#[test]
fn under_a_low_file_limit_clients_are_turned_away_and_the_validator_goes_on() {
    let cluster = Cluster::builder(FHS)
        .validators(2)
        .param("heartbeat_ms", 20)
        // Pruning has the database open new files all the time.
        .configure("storage.keep_blocks", 20)
        .init();
    let (node, other) = (cluster.node(0), cluster.node(1));
    node.set_wrapper(&["prlimit", "--nofile=64"]);
    node.spawn();
    assert_eq!(node.wait_exit().code(), Some(1));
    node.wait_log("may open only 64 files");

    node.set_wrapper(&["prlimit", "--nofile=256"]);
    cluster.start_all();
    assert!(node.wait_reason("few_files").contains("256 files"));
    let doors =
        [(node.rpc().address(), 300), (node.monitoring_address(), 100), (node.peer_address(), 100)];
    let connect =
        |(address, count)| (0..count).map(move |_| TcpStream::connect_timeout(&address, PATIENCE));
    let idle: Vec<_> = doors.into_iter().flat_map(connect).collect();

    let pruned = || node.metrics().get("fhs_earliest_height");
    let before = pruned();
    other.restart();
    wait_until("the database to write new files", || pruned() > before);
    cluster.commit(1);
    assert!(node.metrics().labelled("fhs_rpc_refused_total", &[("reason", "connections")]) > 0.0);
    assert!(!node.log().contains("Too many open files"));
    drop(idle);
    node.wait_listening();
    cluster.commit(0);
}
