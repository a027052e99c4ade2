//! Who signed what, as headers, certificates and logs show it.

use fhs_consensus::{EpochConfig, Header, Phase, Qc, ValidatorIndex};

const LOG_TARGET: &str = "fhs::signed";

/// One validator's signature.
#[derive(Clone, Debug)]
pub struct Signature {
    /// The validator's name.
    pub signer: String,
    /// `proposal`, `prepare`, `precommit` or `newview`.
    pub kind: &'static str,
    /// The epoch.
    pub epoch: u64,
    /// The view.
    pub view: u64,
    /// The block's hash, or for a NEWVIEW the view of the highQC.
    pub subject: String,
    /// `log` or `database`.
    pub source: &'static str,
}

impl Signature {
    /// What the node `name` logged that it signed.
    pub(super) fn in_log(name: &str, log: &str) -> impl Iterator<Item = Self> {
        log.lines().filter(|line| line.contains(LOG_TARGET)).filter_map(move |line| {
            let field = |key: &str| {
                let value = line.split(' ').find_map(|word| word.strip_prefix(key));
                value.map(|value| value.trim_matches('"'))
            };
            let kind = field("kind=")?;
            Some(Self {
                signer: name.into(),
                kind: ["proposal", "prepare", "precommit", "newview"]
                    .into_iter()
                    .find(|&k| k == kind)?,
                epoch: field("epoch=")?.parse().ok()?,
                view: field("view=")?.parse().ok()?,
                subject: field("block=").or(field("claim="))?.into(),
                source: "log",
            })
        })
    }

    /// The author's signature, and those in the header's certificates.
    pub(super) fn in_header(epoch: &EpochConfig, header: &Header) -> Vec<Self> {
        let mut found = Self::in_qc(epoch, &header.parent);
        found.push(stored(epoch, header.author, "proposal", header.view.0, header.hash()));
        if let Some(agg_qc) = &header.agg_qc {
            let claims = agg_qc.signers.iter().zip(&agg_qc.claims);
            found.extend(
                claims.map(|(by, claim)| stored(epoch, by, "newview", agg_qc.view.0, claim)),
            );
        }
        found
    }

    /// The votes that `qc` sums up.
    pub(super) fn in_qc(epoch: &EpochConfig, qc: &Qc) -> Vec<Self> {
        let kind = if qc.ballot.phase == Phase::Prepare { "prepare" } else { "precommit" };
        qc.signers.iter().map(|by| stored(epoch, by, kind, qc.view().0, qc.block())).collect()
    }
}

fn stored(
    epoch: &EpochConfig,
    signer: ValidatorIndex,
    kind: &'static str,
    view: u64,
    subject: impl ToString,
) -> Signature {
    let (signer, subject) =
        (epoch.validators[usize::from(signer)].name.clone(), subject.to_string());
    Signature { signer, kind, epoch: epoch.number, view, subject, source: "database" }
}
