//! The families of keys in RocksDB.

/// Above every key of every family.
pub(crate) const END: [u8; 65] = [0xff; 65];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    /// Single records, epochs and the list of uncommitted blocks: see [`meta`].
    Meta,
    /// Each block and what executing it gave, by height: see `Part`.
    Chain,
    /// A block's hash to its height.
    Hashes,
    /// The checked chunks of a snapshot that is being fetched.
    Staging,
    /// The state tree's nodes, by path.
    Nodes,
    /// A key's hash to the key.
    Preimages,
    /// The values that are too long for a leaf, past ones too: see `LongValue`.
    Values,
    /// The state's keys in order, each behind a zero byte.
    Keys,
    /// A transaction's hash to its place and receipt.
    Transactions,
    /// Where each account was touched and each key changed.
    Postings,
}

impl Family {
    pub(crate) const ALL: [Self; 10] = [
        Self::Meta,
        Self::Chain,
        Self::Hashes,
        Self::Staging,
        Self::Nodes,
        Self::Preimages,
        Self::Values,
        Self::Keys,
        Self::Transactions,
        Self::Postings,
    ];

    /// Whether it follows from the chain, and is written in sorted runs instead of through the log.
    pub(crate) fn is_derived(self) -> bool {
        !matches!(self, Self::Meta | Self::Chain | Self::Hashes | Self::Staging)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Meta => rocksdb::DEFAULT_COLUMN_FAMILY_NAME,
            Self::Chain => "chain",
            Self::Hashes => "hashes",
            Self::Staging => "staging",
            Self::Nodes => "nodes",
            Self::Preimages => "preimages",
            Self::Values => "values",
            Self::Keys => "keys",
            Self::Transactions => "transactions",
            Self::Postings => "postings",
        }
    }
}

/// The keys of [`Family::Meta`].
pub(crate) mod meta {
    use fhs_consensus::{Hash, Height, NetworkKey};

    /// The last committed height. Until it is there, the database holds no state.
    pub(crate) const TIP: &[u8] = b"tip";
    /// The lowest height that is kept.
    pub(crate) const OLDEST: &[u8] = b"oldest";
    /// The safety record.
    pub(crate) const SAFETY: &[u8] = b"safety";
    /// The network key of the node whose safety record that is.
    pub(crate) const OWNER: &[u8] = b"owner";
    /// The system transactions that wait for a block.
    pub(crate) const PENDING: &[u8] = b"pending";
    /// The height that an unfinished rebuild must reach.
    pub(crate) const REBUILD: &[u8] = b"rebuild";
    /// What the snapshot that is being fetched is of.
    pub(crate) const SNAPSHOT: &[u8] = b"snapshot";
    /// The start of its next chunk.
    pub(crate) const SNAPSHOT_NEXT: &[u8] = b"snapshot-next";
    /// Present while that snapshot is replacing the state.
    pub(crate) const SNAPSHOT_INSTALLING: &[u8] = b"snapshot-installing";
    /// Starts the keys made by [`uncommitted`].
    pub(crate) const UNCOMMITTED: &[u8] = b"uncommitted/";

    /// The signed header of a block in the tree.
    pub(crate) fn uncommitted(height: Height, hash: &Hash) -> Vec<u8> {
        [UNCOMMITTED, &height.0.to_be_bytes(), &hash.0].concat()
    }

    /// The safety record of an earlier owner.
    pub(crate) fn set_aside(owner: &NetworkKey) -> Vec<u8> {
        [&b"set-aside/"[..], &owner.0].concat()
    }

    /// The proof that an epoch began. It is never pruned.
    pub(crate) fn epoch(number: u64) -> Vec<u8> {
        [&b"epoch/"[..], &number.to_be_bytes()].concat()
    }
}
