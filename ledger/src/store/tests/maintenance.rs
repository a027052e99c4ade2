//! Pruning, verification, backups, files of blocks and rebuilding.

use std::fs;
use std::sync::Arc;

use fhs_consensus::{Hash, Height, SafetyRecord, Transaction, encode};
use fhs_genesis::Address;

use super::chain::{Chain, entries, genesis, key, tiny};
use crate::accounts::{Accounts, Call};
use crate::state::tree::Path;
use crate::store::disk::{Family, Part, body_key};
use crate::store::{BackupServer, Options, Save};
use crate::{Application, Context, Envelope, Receipt, Rejection, State, Store, StoreError};

fn log_chain(blocks: u32) -> Chain {
    let mut chain = Chain::new("log", tiny(None));
    for number in 0..blocks {
        chain.push(entries(3 * number..3 * number + 3));
        if number == 5 {
            chain.change_epoch();
        }
    }
    chain
}

#[test]
fn the_disk_of_a_pruning_store_levels_off() {
    let mut options = tiny(Some(16));
    (options.run_transactions, options.cache_bytes) = (1000, 1 << 20);
    let mut chain = Chain::new("accounts", options);
    let mut sizes = Vec::new();
    for block in 0..320u64 {
        let pay =
            |n| chain.sign(0, 20 * block + n, Call::Transfer { to: key(1).address(), amount: 1 });
        chain.push((0..20).map(pay).collect());
        chain.settle();
        // The manifest and the text log have caps of their own, far above this database's size.
        let files = fs::read_dir(chain.data().join("db")).unwrap().flatten();
        let data = files.filter(|file| file.path().extension().is_some());
        sizes.push(data.filter_map(|file| Some(file.metadata().ok()?.len())).sum::<u64>());
    }
    let peak = |blocks: std::ops::Range<usize>| *sizes[blocks].iter().max().unwrap();
    let (early, late) = (peak(40..120), peak(240..320));
    assert!(late < early + early / 3, "it grew from {early} to {late} bytes");
    let oldest = chain.store().oldest();
    assert!((Height(298)..=Height(305)).contains(&oldest), "{oldest}");
    assert_eq!(
        chain.store().block(Height(1)),
        Err(StoreError::Pruned { height: Height(1), oldest })
    );
    assert_eq!(chain.store().raw_block(&chain.commits[0].blocks[0].block.hash()), Ok(None));
}

#[test]
fn a_replaced_long_value_is_not_copied_and_goes_with_the_block_that_replaced_it() {
    let mut chain = Chain::new("accounts", tiny(Some(4)));
    let record = crate::accounts::record_key(&key(0).address(), b"k");
    // The first value comes back, and must outlast the pruning of its first life.
    for (nonce, byte) in (0..).zip([1, 2, 3, 1]) {
        chain.push(vec![chain.sign(0, nonce, Call::Put { key: b"k", value: &[byte; 9000] })]);
    }
    let long_values_after_pruning = |chain: &mut Chain| {
        for _ in 0..8 {
            chain.push(Vec::new());
            chain.settle();
        }
        let mut count = 0;
        let counted = chain.store().db.for_each(Family::Values, &[], |_, _| {
            count += 1;
            Ok(())
        });
        counted.map(|()| count)
    };
    assert_eq!(long_values_after_pruning(&mut chain), Ok(1));

    let height = chain.push(vec![chain.sign(0, 4, Call::Delete { key: b"k" })]).block.height();
    let db = &chain.store().db;
    let changes = db.rocks.get_cf(db.handle(Family::Chain), Part::Changes.key(height));
    assert!(changes.unwrap().unwrap().len() < 1000);
    let old =
        chain.store().read_at(Height(height.0 - 1), |state| state.get(&record).map(Vec::from));
    assert_eq!(old, Ok(Some(vec![1; 9000])));
    assert_eq!(long_values_after_pruning(&mut chain), Ok(0));
}

#[test]
fn verify_finds_each_kind_of_damage() {
    type Damage = fn(&Chain) -> (Family, Vec<u8>, Option<Vec<u8>>);
    let cases: [(&str, Damage); 7] = [
        ("at height 3", |chain| {
            let block = &chain.commits[2].blocks[0].block;
            let mut bytes = block.encoded().to_vec();
            *bytes.last_mut().unwrap() ^= 1;
            (Family::Chain, body_key(Height(3), &block.hash()), Some(bytes))
        }),
        ("height 4 lacks", |_| (Family::Chain, Part::Info.key(Height(4)).into(), None)),
        ("at height 2", |_| {
            let receipts = vec![Receipt::from(Rejection::Malformed); 3];
            (Family::Chain, Part::Receipts.key(Height(2)).into(), Some(encode(&receipts)))
        }),
        ("at height 41", |chain| {
            let mut proof = chain.commits[40].proof.clone();
            proof.qc.signature = chain.commits[0].proof.qc.signature;
            (Family::Chain, Part::Proof.key(Height(41)).into(), Some(encode(&proof)))
        }),
        ("not indexed", |_| (Family::Transactions, entries([1])[0].hash().0.into(), None)),
        ("lacks the key", |_| {
            let key_hash = Hash::of(&crate::store::tables::taken_key(Height(1)));
            (Family::Preimages, key_hash.0.into(), None)
        }),
        ("the state tree", |_| (Family::Nodes, Path::ROOT.to_bytes().into(), Some(vec![0]))),
    ];
    let source = log_chain(40);
    for (cause, damage) in cases {
        let mut chain = source.sibling();
        chain.follow(&source);
        chain.settle();
        let (family, key, value) = damage(&source);
        chain.store().db.ingest(family, [(key, value)]).unwrap();
        chain.close();
        let verified = chain.open_at(&chain.data()).and_then(|store| store.verify(&mut drop));
        let error = verified.unwrap_err().to_string();
        assert!(error.contains(cause), "expected {cause:?} in {error:?}");
    }
}

#[test]
fn a_restore_of_a_live_backup_keeps_the_newer_safety_record() {
    let mut chain = log_chain(12);
    let save = |chain: &Chain, sequence| {
        let safety = SafetyRecord { sequence, ..SafetyRecord::default() };
        chain.store().save(Save { safety: Some(&safety), ..Save::default() }).unwrap();
    };
    save(&chain, 10);
    let (data, backup) = (chain.data(), chain.directory.path().join("backup"));
    assert!(matches!(Store::inspect(&data, &chain.genesis), Err(StoreError::Locked { .. })));
    let server = BackupServer::start(chain.store().clone()).unwrap();
    let inspection = Store::inspect(&data, &chain.genesis).unwrap();
    chain.push(entries([1000]));
    inspection.store().backup(&backup, &mut drop).unwrap();
    assert!(inspection.store().backup(&backup, &mut drop).is_err(), "it overwrote a backup");
    drop((inspection, server));
    save(&chain, 20);

    let genesis = chain.genesis.clone();
    let restore = |force| Store::restore(&data, &backup, &genesis, force, &mut drop);
    assert!(matches!(restore(true), Err(StoreError::Locked { .. })));
    chain.close();
    assert!(restore(false).unwrap_err().to_string().contains("ahead of the backup"));
    assert!(restore(true).unwrap().kept_safety_record);
    chain.reopen();
    let recovered = chain.store().recover().unwrap();
    assert_eq!((recovered.committed.height(), recovered.safety.sequence), (Height(13), 20));

    // A backup that has rotted leaves the database as it is.
    chain.close();
    for file in fs::read_dir(backup.join("db")).unwrap().map(|file| file.unwrap().path()) {
        if file.extension().is_some_and(|end| end == "sst") {
            let mut bytes = fs::read(&file).unwrap();
            bytes[20] ^= 1;
            fs::write(file, bytes).unwrap();
        }
    }
    assert!(matches!(restore(true), Err(StoreError::Corrupt { .. })));
    chain.reopen();
    assert_eq!(chain.store().verify(&mut drop).unwrap().height, Height(13));
}

#[test]
fn a_backup_is_served_in_a_directory_too_deep_for_a_socket_path() {
    let chain = Chain::new("log", tiny(None));
    let data = chain.directory.path().join("deep ".repeat(40));
    let _server = BackupServer::start(chain.open_at(&data).unwrap()).unwrap();
    assert_eq!(Store::inspect(&data, &chain.genesis).unwrap().store().height(), Height(0));
}

#[test]
fn exported_blocks_import_once_and_only_if_they_are_true() {
    let source = log_chain(12);
    let export = |name, first, last| {
        let file = source.directory.path().join(name);
        source.store().export(&file, Height(first)..=Height(last), &mut drop).map(|_| file)
    };
    let (early, late) = (export("early", 1, 9).unwrap(), export("late", 5, 13).unwrap());
    assert!(export("early", 1, 2).is_err() && export("future", 1, 14).is_err());

    let copy = source.sibling();
    let import = |file| copy.executor().import(file, &mut drop).map_err(|error| error.to_string());
    assert!(import(&late).unwrap_err().contains("at height 5, but 1 is next"));
    let (bytes, altered) = (fs::read(&early).unwrap(), copy.directory.path().join("altered"));
    let entry = bytes.windows(7).position(|window| window == b"entry 4").unwrap();
    let signature_of = |height| {
        let block = source.store().block(Height(height)).unwrap().unwrap();
        bytes.windows(64).position(|window| window == block.signed_header().signature.0).unwrap()
    };
    for at in [0, 10, 20, 44, 70, signature_of(1), entry] {
        let mut bytes = bytes.clone();
        bytes[at] ^= 0x40;
        fs::write(&altered, bytes).unwrap();
        assert!(import(&altered).is_err() && copy.store().height() == Height(0), "byte {at}");
    }
    fs::write(&altered, &bytes[..signature_of(9)]).unwrap();
    assert!(import(&altered).unwrap_err().contains("cut short"));
    assert_eq!([import(&early), import(&late), import(&early)], [Ok(2), Ok(4), Ok(0)]);
    fs::write(&altered, &bytes[..bytes.len() - 1]).unwrap();
    assert!(import(&altered).unwrap_err().contains("cut short"), "after its last block");
    assert_eq!(copy.store().verify(&mut drop), source.store().verify(&mut drop));
}

/// `accounts`, on a machine that writes one key too many at height 3.
struct Faulty;

impl Application for Faulty {
    fn name(&self) -> &str {
        "accounts"
    }

    fn genesis(&self, genesis: &fhs_genesis::Genesis, state: &mut dyn State) {
        Accounts.genesis(genesis, state);
    }

    fn inspect(&self, context: &Context, transaction: &Transaction) -> Result<Envelope, Rejection> {
        Accounts.inspect(context, transaction)
    }

    fn execute(
        &self,
        context: &Context,
        state: &mut dyn State,
        transaction: &Transaction,
        touched: &mut Vec<Address>,
    ) -> Receipt {
        if context.height == Height(3) {
            state.put(b"stray", b"");
        }
        Accounts.execute(context, state, transaction, touched)
    }
}

#[test]
fn a_store_that_diverges_stops_and_a_rebuild_mends_it() {
    let mut source = Chain::new("accounts", tiny(None));
    for nonce in 0..8 {
        source.push(vec![source.sign(
            0,
            nonce,
            Call::Transfer { to: key(1).address(), amount: 1 },
        )]);
    }
    let mut astray = Chain::of(genesis("accounts"), Arc::new(Faulty), Options::default());
    let error = source
        .commits
        .iter()
        .find_map(|c| astray.executor().commit(c, |it| vec![true; it.len()]).err());
    let [ours, certified] =
        [&astray, &source].map(|chain| chain.store().result(Height(3)).unwrap().unwrap().into());
    assert_eq!(error, Some(StoreError::Diverged { ours, certified }));
    let safety = SafetyRecord { sequence: 4, ..SafetyRecord::default() };
    astray.store().save(Save { safety: Some(&safety), ..Save::default() }).unwrap();

    astray.close();
    astray.application = Arc::new(Accounts);
    let rebuilt = Store::rebuild(&astray.data(), &astray.genesis, Arc::new(Accounts), &mut drop);
    assert_eq!(rebuilt.ok(), source.store().result(Height(4)).unwrap());
    astray.reopen();
    assert_eq!(astray.store().recover().unwrap().safety, safety);
    astray.follow(&source);
    astray.store().verify(&mut drop).unwrap();

    // One that fails midway must be run again, and then loses nothing.
    astray.close();
    let rebuild = |with| Store::rebuild(&astray.data(), &astray.genesis, with, &mut drop);
    assert!(matches!(rebuild(Arc::new(Faulty)), Err(StoreError::Diverged { .. })));
    assert!(astray.open_at(&astray.data()).err().unwrap().to_string().contains("did not finish"));
    assert_eq!(rebuild(Arc::new(Accounts)).ok(), source.store().result(Height(8)).unwrap());
}

#[test]
fn no_file_is_rewritten_just_for_its_age() {
    let chain = Chain::new("log", Options::default());
    let files = fs::read_dir(chain.data().join("db")).unwrap().map(|file| file.unwrap().path());
    let in_force = files.filter(|path| path.to_string_lossy().contains("OPTIONS-")).max().unwrap();
    let settings = fs::read_to_string(in_force).unwrap();
    for setting in ["ttl=0", "periodic_compaction_seconds=0"] {
        let families = settings.lines().filter(|line| line.trim() == setting);
        assert_eq!(families.count(), Family::ALL.len(), "{setting}");
    }
}
