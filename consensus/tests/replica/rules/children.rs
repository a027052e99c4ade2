//! What a replica takes as a valid child of a block.

use fhs_consensus::crypto::SharedSigner;

use super::*;

/// A follower, and the last block that it has committed.
pub(super) struct Follower {
    pub(super) replica: Replica,
    pub(super) epoch: Arc<Epoch>,
    pub(super) tip: ChainState,
}

impl Follower {
    /// One that has committed `count` empty blocks.
    pub(super) fn after(count: u64) -> Self {
        let params =
            Params { max_block_bytes: 1024, max_transaction_bytes: 600, ..Params::default() };
        let tip = (1..=count).fold(genesis(&[1; 4], params), |state, view| {
            let header = header(&state, view, &Body::default());
            let lagging = Header { executed: ExecutionResult::default(), ..header };
            state.commit(&unsigned(lagging, Body::default())).unwrap()
        });
        Self::at(tip)
    }

    pub(super) fn at(tip: ChainState) -> Self {
        let startup = Startup {
            identity: NetworkKey::default(),
            signers: Vec::<SharedSigner>::new().into(),
            committed: tip.clone(),
            proof: None,
            results: Vec::new(),
            tree: Vec::new(),
            safety: SafetyRecord::default(),
            pending: Vec::new(),
        };
        Self { replica: Replica::start(startup, Now::default()).0, epoch: tip.epoch().clone(), tip }
    }

    fn child(&self, body: &Body) -> Header {
        header(&self.tip, self.tip.summary().view.0 + 1, body)
    }

    /// Signs `header` and its parent's QC, and says whether the replica takes the block.
    fn offer(&mut self, mut header: Header, body: Body) -> Result<Arc<Block>, Invalid> {
        if header.parent.view() > View(0) {
            header.parent = qc(&self.epoch, header.parent.ballot, &QUORUM);
        }
        let block = Arc::new(Block::new(sign(&self.epoch, header), body));
        let actions = self.replica.handle(Event::Proposal(block.clone()), Now::default());
        let verdict = actions.into_iter().find_map(|action| match action {
            Action::Store(block) => Some(Ok(block)),
            Action::Notice(Notice::Refused { reason, .. }) => Some(Err(reason)),
            _ => None,
        });
        verdict.expect("the block was neither stored nor refused")
    }

    /// What a new follower at the same block makes of a child with `body`, after `edit`.
    fn judge(&self, body: Body, edit: impl FnOnce(&mut Header)) -> Result<(), Invalid> {
        let mut header = self.child(&body);
        edit(&mut header);
        Self::at(self.tip.clone()).offer(header, body).map(drop)
    }

    fn judge_body(&self, body: Body) -> Result<(), Invalid> {
        self.judge(body, |_| ())
    }
}

fn filled(sizes: &[usize]) -> Body {
    let transactions = sizes.iter().map(|&size| Transaction::new(vec![0; size])).collect();
    Body { transactions, ..Body::default() }
}

#[test]
fn the_author_is_the_primary_and_time_rises() {
    let follower = Follower::after(1);
    let verdict = follower.judge(Body::default(), |header| header.author = 3);
    assert_eq!(verdict, Err(Invalid::NotPrimary { author: 3, view: View(2) }));
    let at = |time_us| follower.judge(Body::default(), |header| header.time_us = time_us);
    assert_eq!(
        [9, 10, 11].map(at),
        [Err(Invalid::TimeNotRising), Err(Invalid::TimeNotRising), Ok(())]
    );
}

#[test]
fn the_execution_result_is_settled_recent_and_no_older_than_the_parents() {
    let lagging = Follower::after(12);
    let up_to_date = Follower::at(commit(&lagging.tip, 13, &[]));
    for (follower, least, most) in [(lagging, 3, 11), (up_to_date, 11, 12)] {
        for found in [least - 1, least, most, most + 1].map(Height) {
            let (least, most) = (Height(least), Height(most));
            let refusal = Invalid::ExecutionHeight { found, least, most };
            let verdict = follower.judge(Body::default(), |header| header.executed.height = found);
            assert_eq!(verdict.err(), (found < least || found > most).then_some(refusal));
        }
    }
}

#[test]
fn the_body_is_within_the_chains_limits() {
    let follower = Follower::after(0);
    assert_eq!(follower.judge_body(filled(&[600, 416])), Ok(()));
    let over = |what, size, limit| Err(Invalid::TooLarge { what, size, limit });
    assert_eq!(follower.judge_body(filled(&[600, 417])), over("the body's size", 1025, 1024));
    assert_eq!(follower.judge_body(filled(&[601])), over("a transaction's size", 601, 600));

    let proof = SystemTransaction::new(ban(&follower.epoch, 2, 1));
    let misplaced = Body { transactions: vec![proof.transaction().clone()], ..Body::default() };
    assert!(matches!(follower.judge_body(misplaced), Err(Invalid::Malformed { .. })));
}

#[test]
fn each_proof_is_true_and_timely_and_against_another_validator() {
    let follower = Follower::after(0);
    let against = |offender, view| ban(&follower.epoch, offender, view);
    assert_eq!(follower.judge_body(system([against(2, 1), against(3, 1)])), Ok(()));
    let twice = follower.judge_body(system([against(2, 1), against(2, 2)]));
    assert_eq!(twice, Err(Invalid::AlreadyBanned { name: "node2".into() }));
    let early = follower.judge_body(system([against(2, 9999)]));
    assert_eq!(early, Err(Invalid::EvidenceTooEarly { round: round(0, 9999) }));

    let SystemCall::Ban(Evidence::DoubleVote(mut votes)) = against(2, 1) else { unreachable!() };
    votes[0].signature = votes[1].signature;
    let framed = follower.judge_body(system([SystemCall::Ban(Evidence::DoubleVote(votes))]));
    assert_eq!(framed, Err(Invalid::Signature { what: "vote" }));
}

#[test]
fn a_change_comes_last_and_its_header_announces_it() {
    let follower = Follower::after(0);
    let (change, proof) = (change(&follower.epoch, &SAME_FOUR), ban(&follower.epoch, 2, 1));
    assert_eq!(follower.judge_body(system([proof.clone(), change.clone()])), Ok(()));
    let verdicts = [
        follower.judge_body(system([change.clone(), proof])),
        follower.judge(system([change]), |header| header.transition = Transition::None),
        follower.judge(Body::default(), |header| header.transition = Transition::Seal),
    ];
    assert_eq!(verdicts, [const { Err(Invalid::Transition) }; 3]);
}

#[test]
fn only_an_empty_seal_follows_a_change() {
    let follow = |transition, body: Body| {
        let mut follower = Follower::after(0);
        let ending = system([change(&follower.epoch, &SAME_FOUR)]);
        let last = follower.offer(follower.child(&ending), ending).unwrap();
        let mut child = header(&follower.tip, 2, &body);
        (child.parent.ballot, child.height) = (last.header().ballot(Phase::Prepare), Height(2));
        follower.offer(Header { time_us: 20, transition, ..child }, body).map(drop)
    };
    assert_eq!(follow(Transition::Seal, Body::default()), Ok(()));
    assert_eq!(follow(Transition::Seal, filled(&[1])), Err(Invalid::Transition));
    assert_eq!(follow(Transition::None, Body::default()), Err(Invalid::Transition));
}
