//! Files of blocks, to carry a chain between databases.
//!
//! A file is `fhs-blocks`, a version byte and the genesis hash; then [`BlockRange`]s in Borsh, each
//! behind its length as four little-endian bytes; then a length of zero. After that, behind its
//! length, comes the list of blocks that the last proof certifies above its own. Older files lack
//! it, and older releases stop reading before it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use borsh::BorshDeserialize;
use bytes::Bytes;
use fhs_consensus::{Block, Commit, Committed, Hash, Height, Invalid, encode};
use rayon::prelude::*;

use crate::store::disk::{BlockRange, SEGMENT_BLOCKS, SEGMENT_BYTES, sync_parent};
use crate::store::error::{Result, StoreError};
use crate::store::execute::Executor;
use crate::store::handle::Store;
use crate::store::progress::Progress;
use crate::store::voting::Save;

const MAGIC: [u8; 10] = *b"fhs-blocks";
const VERSION: u8 = 1;

/// Room for the largest block and a long proof.
const MAX_SEGMENT_BYTES: u32 = 64 << 20;

impl Store {
    /// Writes the blocks at `heights` to a new file. Returns its size in bytes.
    pub fn export(
        &self,
        path: &Path,
        heights: RangeInclusive<Height>,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<u64> {
        let ((first, last), latest) = (heights.into_inner(), self.height());
        if first.max(last) > latest {
            return Err(StoreError::NotYet { height: first.max(last), latest });
        }
        if first == Height(0) || first > last {
            return Err(StoreError::refused(format!("there are no blocks from {first} to {last}")));
        }
        self.db.check_kept(first)?;
        let file = File::create_new(path).map_err(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => {
                StoreError::refused(format!("{} exists", path.display()))
            }
            _ => StoreError::at(path)(error),
        })?;
        let mut write = || {
            let (mut out, failed) = (BufWriter::new(&file), StoreError::at(path));
            borsh::to_writer(&mut out, &(MAGIC, VERSION, self.genesis_hash())).map_err(&failed)?;
            let (mut done, total) = (0, last.since(first) + 1);
            let mut above = Vec::new();
            while done < total {
                let range = self.db.range(first + done, last, SEGMENT_BLOCKS, SEGMENT_BYTES)?;
                borsh::to_writer(&mut out, &encode(&range)).map_err(&failed)?;
                done += range.blocks.len() as u64;
                above = range.proof.headers;
                progress(Progress { stage: "blocks", done, total });
            }
            let above =
                above.iter().skip(1).filter_map(|it| self.raw_block(&it.hash()).transpose());
            let above = above.collect::<Result<Vec<_>>>()?;
            borsh::to_writer(&mut out, &(0u32, encode(&above))).map_err(&failed)?;
            out.flush().map_err(&failed)?;
            file.sync_all().map_err(&failed)?;
            sync_parent(path)?;
            out.stream_position().map_err(&failed)
        };
        write().inspect_err(|_| drop(fs::remove_file(path)))
    }

    /// The blocks above the last committed one that its proof certifies, and that are not here.
    pub fn lacking_certified(&self) -> Result<Vec<Hash>> {
        let chain = self.chain();
        let headers = self.finality_proof(chain.height())?.map(|it| it.headers).unwrap_or_default();
        let mut lacking = Vec::new();
        for header in headers.iter().skip(1).filter(|it| it.epoch == chain.epoch().number()) {
            lacking.extend(self.raw_block(&header.hash())?.is_none().then(|| header.hash()));
        }
        Ok(lacking)
    }
}

impl Executor {
    /// Checks and executes the blocks in a file that [`Store::export`] wrote, from the first that
    /// the store lacks. Returns how many were new. Those before a fault in the file stay.
    pub fn import(&self, path: &Path, progress: &mut dyn FnMut(Progress)) -> Result<u64> {
        let damaged = |cause: io::Error| {
            let cause = match cause.kind() {
                io::ErrorKind::UnexpectedEof => "it is cut short".to_owned(),
                _ => cause.to_string(),
            };
            StoreError::refused(format!("cannot read {}: {cause}", path.display()))
        };
        if path.is_dir() {
            return Err(StoreError::refused(format!(
                "{} is a directory, and an export is the file that `fhs db export` wrote; for the \
                 directory that `fhs db backup` wrote, use `fhs db restore`",
                path.display()
            )));
        }
        let file = File::open(path).map_err(damaged)?;
        let total = file.metadata().map_err(damaged)?.len();
        let mut input = BufReader::new(file);
        let (found, genesis_hash) = read_heading(&mut input).map_err(damaged)?;
        if found > VERSION {
            let (found, known) = (found.into(), VERSION.into());
            return Err(StoreError::NewerFormat { path: path.into(), found, known });
        }
        let expected = self.store.genesis_hash();
        if genesis_hash != expected {
            return Err(StoreError::OtherGenesis {
                path: path.into(),
                found: genesis_hash,
                expected,
            });
        }

        let (before, mut done) = (self.store.height(), 0);
        let mut read_all = || {
            while let Some(range) = read_segment::<BlockRange>(&mut input).map_err(damaged)? {
                done += range.blocks.iter().map(|block| block.len() as u64).sum::<u64>();
                self.commit_range(range)?;
                progress(Progress { stage: "bytes", done, total });
            }
            if input.fill_buf().map_err(damaged)?.is_empty() {
                return Ok(());
            }
            self.save_certified(read_segment(&mut input).map_err(damaged)?.unwrap_or_default())
        };
        let read: Result<()> = read_all();
        read.and(self.store.sync())?;
        Ok(self.store.height().since(before))
    }

    /// The next block must extend the highest certified one, so some validator has to hold that.
    fn save_certified(&self, blocks: Vec<Bytes>) -> Result<()> {
        let (wanted, chain) = (self.store.lacking_certified()?, self.store.chain());
        for encoded in blocks {
            let block = Block::decode(encoded)?;
            if wanted.contains(&block.hash()) {
                block.signed_header().verify_signature(chain.epoch())?;
                self.store.save(Save { blocks: &[Arc::new(block)], ..Save::default() })?;
            }
        }
        Ok(())
    }

    /// Checks that a range is final and goes on from the store's chain, and commits it.
    pub(crate) fn commit_range(&self, range: BlockRange) -> Result<()> {
        let (mut state, proof) = (self.store.chain(), range.proof);
        let decoded: Result<Vec<_>, _> = range.blocks.into_par_iter().map(Block::decode).collect();
        let (epoch, tip) = (state.epoch().clone(), state.height());
        let mut blocks = Vec::new();
        for block in decoded? {
            let height = block.height();
            if height <= tip {
                if height >= self.store.oldest() && self.store.height_of(&block.hash())?.is_none() {
                    let reason =
                        format!("the block at height {height} is not the one committed here");
                    return Err(StoreError::refused(reason));
                }
                continue;
            }
            if height > state.height() + 1 {
                let wanted = state.height() + 1;
                let reason = format!("the blocks go on at height {height}, but {wanted} is next");
                return Err(StoreError::refused(reason));
            }
            // No hash covers it, and peers would drop us for serving a block with a false one.
            block.signed_header().verify_final_signature(&epoch)?;
            state = state.commit(&block)?;
            blocks.push(Committed { block: Arc::new(block), state: state.clone() });
        }
        if blocks.is_empty() {
            return Ok(());
        }
        if proof.verify(&epoch)?.hash() != state.summary().block {
            return Err(Invalid::NotFinal.into());
        }
        self.commit(&Commit { blocks, proof }, |it| vec![false; it.len()]).map(drop)
    }
}

fn read_heading(input: &mut impl Read) -> io::Result<(u8, Hash)> {
    let mut heading = [0; MAGIC.len() + 33];
    input.read_exact(&mut heading)?;
    let rest = heading.strip_prefix(&MAGIC);
    borsh::from_slice(rest.ok_or_else(|| io::Error::other("`fhs db export` did not write it"))?)
}

fn read_segment<T: BorshDeserialize>(input: &mut impl Read) -> io::Result<Option<T>> {
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    match u32::from_le_bytes(length) {
        0 => Ok(None),
        length @ ..=MAX_SEGMENT_BYTES => {
            let mut bytes = Vec::new();
            if input.take(length.into()).read_to_end(&mut bytes)? < length as usize {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            borsh::from_slice(&bytes).map(Some)
        }
        _ => Err(io::Error::other("a segment is too large")),
    }
}
