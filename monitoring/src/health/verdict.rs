//! The judgement's outcome, as `/health` gives it.

use std::fmt::Display;

use fhs_consensus::NetworkKey;
use serde::{Deserialize, Serialize};

use super::{Code, Severity};

/// What is wrong with a node, as its examiners find it.
#[derive(Clone, Debug, Default)]
pub struct Findings(Vec<(Code, String)>);

impl Findings {
    /// Notes one thing. `message` says what was seen; the code brings the cure.
    pub fn add(&mut self, code: Code, message: impl Display) {
        self.0.push((code, message.to_string()));
    }

    /// Whether anything of this kind has been noted.
    pub fn has(&self, code: Code) -> bool {
        self.0.iter().any(|(found, _)| *found == code)
    }

    pub(crate) fn into_verdict(
        mut self,
        height: u64,
        network_key: Option<NetworkKey>,
        missing_validators: Vec<String>,
    ) -> Verdict {
        self.0.sort_by_key(|(code, _)| *code);
        let worst = self.0.iter().map(|(code, _)| code.severity()).min();
        let (mut reasons, mut warnings) = (Vec::new(), Vec::new());
        for (code, message) in self.0 {
            let list =
                if code.severity() == Severity::Warning { &mut warnings } else { &mut reasons };
            list.push(Reason { code: code.name().into(), message, cure: code.cure().into() });
        }
        let (live, ready) = (worst != Some(Severity::Dead), reasons.is_empty());
        Verdict { live, ready, height, reasons, warnings, missing_validators, network_key }
    }
}

/// Whether a node is live and ready, and if not, why. An older node sends only the first fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    /// Whether every core task makes progress.
    pub live: bool,
    /// Whether there is no reason against using the node.
    pub ready: bool,
    /// The last committed height.
    pub height: u64,
    /// Why the node is not ready.
    pub reasons: Vec<Reason>,
    /// What else its operator should see to.
    #[serde(default)]
    pub warnings: Vec<Reason>,
    /// The validators that the node cannot count on for a vote.
    #[serde(default)]
    pub missing_validators: Vec<String>,
    /// Which node this is.
    #[serde(default)]
    pub network_key: Option<NetworkKey>,
}

impl Verdict {
    /// Whether a reason or a warning has this code.
    pub fn has(&self, code: Code) -> bool {
        self.reasons.iter().chain(&self.warnings).any(|reason| reason.code == code.name())
    }
}

/// One thing that is wrong.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reason {
    /// The name of a [`Code`].
    pub code: String,
    /// What was seen.
    pub message: String,
    /// What to do.
    #[serde(default)]
    pub cure: String,
}

/// `a, b, c and 2 more`: a message must stay short however many validators there are.
pub fn some_of(items: &[impl Display]) -> String {
    const SHOWN: usize = 5;
    let shown: Vec<_> = items.iter().take(SHOWN).map(ToString::to_string).collect();
    match items.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
