//! The flags that turn one epoch's validators and parameters into the next one's.

use std::path::PathBuf;

use anyhow::Context;
use clap::{ArgGroup, Args};
use fhs_consensus::{EpochConfig, Validator};
use fhs_genesis::validator;

use crate::exit::Exit;
use crate::genesis::set_params;
use crate::output::Output;

#[derive(Args)]
#[command(group = ArgGroup::new("change").multiple(true))]
pub(crate) struct Edits {
    /// Add the validator in this validator.json
    #[arg(long, value_name = "FILE", group = "change")]
    add: Vec<PathBuf>,
    /// Remove a validator. Its node carries on as a follower
    #[arg(long, value_name = "NAME", group = "change")]
    remove: Vec<String>,
    /// Give a validator the keys in this validator.json. Its weight and address stay
    #[arg(long, value_name = "FILE", group = "change")]
    rotate: Vec<PathBuf>,
    /// Give a validator another weight
    #[arg(long, value_name = "NAME=N", group = "change", value_parser = named::<u64>)]
    weight: Vec<(String, u64)>,
    /// Give a validator another address
    #[arg(long, value_name = "NAME=HOST:PORT", group = "change", value_parser = named::<String>)]
    address: Vec<(String, String)>,
    /// Change a chain parameter, such as max_block_bytes=4194304
    #[arg(long, value_name = "NAME=VALUE", group = "change")]
    param: Vec<String>,
}

fn named<T: std::str::FromStr<Err: std::error::Error + Send + Sync + 'static>>(
    text: &str,
) -> anyhow::Result<(String, T)> {
    let (name, value) = text.split_once('=').context("expected a name, = and a value")?;
    Ok((name.trim().to_owned(), value.trim().parse()?))
}

impl Edits {
    /// Removals come first, so that a name can be removed and added in one change.
    pub(crate) fn apply(&self, current: &EpochConfig, out: &Output) -> anyhow::Result<EpochConfig> {
        let mut next = current.clone();
        next.number += 1;
        let set = &mut next.validators;
        for name in &self.remove {
            set.remove(position(set, name)?);
        }
        for path in &self.add {
            let new = validator::read(path)?;
            if position(set, &new.name).is_ok() {
                let cause =
                    format!("{} is a validator already; for new keys use --rotate", new.name);
                return Err(Exit::Refused.error(cause));
            }
            set.push(new);
        }
        for path in &self.rotate {
            let new = validator::read(path)?;
            let old = member(set, &new.name)?;
            let Validator { name, address, .. } = &new;
            if *address != old.address && self.address.iter().all(|(other, _)| other != name) {
                out.note(format_args!(
                    "warning: {} gives the address {address}, but {name} stays at {}; to move it \
                     too, add --address {name}={address}",
                    path.display(),
                    old.address
                ));
            }
            *old = Validator { weight: old.weight, address: old.address.clone(), ..new };
        }
        for (name, weight) in &self.weight {
            member(set, name)?.weight = *weight;
        }
        for (name, address) in &self.address {
            member(set, name)?.address.clone_from(address);
        }
        check_addresses(&current.validators, set)?;
        set_params(&mut next.params, &self.param)?;
        Ok(next)
    }
}

fn position(set: &[Validator], name: &str) -> anyhow::Result<usize> {
    set.iter().position(|it| it.name == name).ok_or_else(|| {
        let names = set.iter().map(|it| &it.name[..]).collect::<Vec<_>>().join(", ");
        Exit::Refused.error(format_args!("there is no validator {name:?}; there are {names}"))
    })
}

fn member<'a>(set: &'a mut [Validator], name: &str) -> anyhow::Result<&'a mut Validator> {
    position(set, name).map(|position| &mut set[position])
}

/// Only one node can answer at an address. A clash that the chain has already is not this change's.
fn check_addresses(current: &[Validator], next: &[Validator]) -> anyhow::Result<()> {
    let stays = |it: &&Validator| {
        current.iter().any(|old| (&old.name, &old.address) == (&it.name, &it.address))
    };
    for Validator { name, address, .. } in next.iter().filter(|it| !stays(it)) {
        let clashes =
            |it: &&Validator| it.name != *name && it.address.eq_ignore_ascii_case(address);
        if let Some(other) = next.iter().find(clashes) {
            return Err(Exit::Refused.error(format_args!(
                "{name} and {} would both be at {address}, where peers can reach only one; give \
                 one of them another with --address",
                other.name
            )));
        }
    }
    Ok(())
}
