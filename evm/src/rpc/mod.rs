//! Ethereum's JSON-RPC. This file lists the methods; `docs/evm.md` says how they differ.

mod accounts;
mod blocks;
mod calls;
mod chain;
mod error;
mod filters;
mod logs;
mod objects;
mod params;
mod pending;
mod sandbox;
mod sending;
mod traces;

use std::sync::Arc;

use alloy_primitives::{Address, B256, Bytes, U64, keccak256};
use fhs_genesis::{Genesis, Problem};
use fhs_rpc::RpcError;
use fhs_rpc::extension::{Chain, Committed, Feed, Methods};
use futures::{StreamExt, stream};
use serde::Serialize;
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};

use self::chain::{Head, Reader};
pub use self::error::{ALREADY_KNOWN, LIMIT_EXCEEDED, NONCE_TOO_LOW, UNAVAILABLE};
use self::error::{Error, Result};
use self::filters::{Filters, Wanted};
use self::logs::Criteria;
use self::params::{Arguments, quantity};
use self::pending::Pending;
use self::sending::Found;
use crate::Evm;

/// What all calls share.
struct Service {
    evm: Evm,
    genesis: Head,
    filters: Filters,
    pending: Pending,
}

/// One call that reads the chain.
struct Request<'a> {
    service: &'a Service,
    chain: &'a Chain,
    reader: Reader<'a>,
    arguments: Arguments<'a>,
}

/// Short reads never wait behind long ones.
#[derive(Clone, Copy)]
enum Length {
    Short,
    Long,
}

/// The `eth_`, `net_`, `web3_` and `debug_` methods, for the chain that `genesis` defines.
pub fn methods(genesis: &Genesis) -> std::result::Result<Methods, Problem> {
    let (evm, genesis) = (Evm::new(genesis)?, Head::of_genesis(genesis));
    let service = Service { evm, genesis, filters: Filters::default(), pending: Pending::new() };
    let mut table = Table { service: Arc::new(service), methods: Methods::new() };
    table.add_facts();
    table.add_sending();
    table.add_state();
    table.add_blocks();
    table.add_logs();
    Ok(table.methods)
}

struct Table {
    service: Arc<Service>,
    methods: Methods,
}

impl Table {
    fn add_facts(&mut self) {
        let (chain_id, version) = (self.service.evm.chain_id(), env!("CARGO_PKG_VERSION"));
        self.quick("web3_clientVersion", move |_, _| Ok(format!("fhs/v{version}")));
        self.quick("web3_sha3", |_, arguments| Ok(keccak256(arguments.get::<Bytes>(0)?)));
        self.quick("net_version", move |_, _| Ok(chain_id.to_string()));
        self.quick("net_listening", |_, _| Ok(true));
        self.quick("net_peerCount", |chain, _| Ok(U64::from(chain.status().peers)));
        self.quick("eth_chainId", move |_, _| Ok(quantity(chain_id)));
        self.quick("eth_blockNumber", |chain, _| Ok(quantity(chain.status().height)));
        self.quick("eth_accounts", |_, _| Ok(Vec::<Address>::new()));
        self.quick("eth_coinbase", |_, _| Ok(Address::ZERO));
        self.quick("eth_maxPriorityFeePerGas", |_, _| Ok(U64::ZERO));
        self.quick("eth_syncing", |chain, _| {
            let status = chain.status();
            let (current, highest) = (status.height, status.height + status.lag);
            Ok(match status.syncing {
                false => json!(false),
                true => json!({
                    "startingBlock": U64::ZERO,
                    "currentBlock": quantity(current),
                    "highestBlock": quantity(highest),
                }),
            })
        });
        for name in ["eth_sendTransaction", "eth_signTransaction", "eth_sign"] {
            let advice =
                "the node holds no account keys; sign first, and use eth_sendRawTransaction";
            self.quick(name, move |_, _| Err::<(), _>(Error::unsupported(advice)));
        }
        let advice = "the state is not a Patricia trie; fhs_getStateProof proves it";
        self.quick("eth_getProof", move |_, _| Err::<(), _>(Error::unsupported(advice)));
    }

    fn add_sending(&mut self) {
        let service = self.service.clone();
        self.methods.add("eth_sendRawTransaction", move |params, chain| {
            let service = service.clone();
            async move {
                let arguments = Arguments::parse(params.as_str())?;
                Ok(sending::send(&chain, &service.pending, &arguments).await?)
            }
        });
        let service = self.service.clone();
        self.methods.add("eth_sendRawTransactionSync", move |params, chain| {
            let service = service.clone();
            async move {
                let arguments = Arguments::parse(params.as_str())?;
                let hash = sending::send_and_wait(&chain, &service.pending, &arguments).await?;
                let dropped = || Error::refused("the transaction was replaced, or dropped");
                let receipt = move |committed: Committed<'_>| {
                    let receipt = blocks::receipt(&Reader::new(committed, service.genesis), hash)?;
                    Ok(to_json(&receipt.ok_or_else(dropped)?))
                };
                chain.read_briefly(receipt).await
            }
        });
    }

    fn add_state(&mut self) {
        use Length::{Long, Short};
        self.read("eth_getBalance", Short, |it| accounts::balance(&it.reader, &it.arguments));
        self.read("eth_getCode", Short, |it| accounts::code(&it.reader, &it.arguments));
        self.read("eth_getStorageAt", Short, |it| accounts::storage(&it.reader, &it.arguments));
        self.read("eth_getTransactionCount", Short, |it| {
            accounts::nonce(it.chain, &it.reader, &it.arguments)
        });
        for name in ["eth_gasPrice", "eth_baseFee"] {
            self.read(name, Short, |it| Ok(quantity(it.reader.rules(it.reader.latest)?.gas.price)));
        }
        self.run("eth_call", calls::call);
        self.run("eth_estimateGas", calls::estimate_gas);
        self.run("eth_createAccessList", calls::access_list);
        self.run("debug_traceCall", traces::call);
        self.run("debug_traceTransaction", traces::transaction);
        self.read("eth_feeHistory", Long, |it| blocks::fee_history(&it.reader, &it.arguments));
    }

    fn add_blocks(&mut self) {
        use Length::{Long, Short};
        for name in ["eth_getBlockByNumber", "eth_getBlockByHash"] {
            self.read(name, Long, |it| blocks::block(&it.reader, &it.arguments));
        }
        for name in ["eth_getBlockTransactionCountByNumber", "eth_getBlockTransactionCountByHash"] {
            self.read(name, Long, |it| blocks::transaction_count(&it.reader, &it.arguments));
        }
        for name in ["eth_getUncleCountByBlockNumber", "eth_getUncleCountByBlockHash"] {
            self.read(name, Short, |it| blocks::uncle_count(&it.reader, &it.arguments));
        }
        for name in
            ["eth_getTransactionByBlockNumberAndIndex", "eth_getTransactionByBlockHashAndIndex"]
        {
            self.read(name, Long, |it| blocks::transaction_at(&it.reader, &it.arguments));
        }
        self.read("eth_getBlockReceipts", Long, |it| blocks::receipts(&it.reader, &it.arguments));
        self.read("eth_getTransactionReceipt", Short, |it| {
            blocks::receipt(&it.reader, it.arguments.get(0)?)
        });
        self.read("eth_getTransactionByHash", Short, |it| {
            it.find()?.map(Found::into_object).transpose()
        });
        self.read("eth_getRawTransactionByHash", Short, |it| Ok(it.find()?.map(Found::into_bytes)));
    }

    fn add_logs(&mut self) {
        use Length::{Long, Short};
        self.read("eth_getLogs", Long, |it| it.arguments.get::<Criteria>(0)?.all(&it.reader));
        self.read("eth_newFilter", Short, |it| {
            it.service.filters.install(Wanted::Logs(it.arguments.get(0)?), it.reader.latest + 1)
        });
        self.read("eth_newBlockFilter", Short, |it| {
            it.service.filters.install(Wanted::Blocks, it.reader.latest + 1)
        });
        self.read("eth_newPendingTransactionFilter", Short, |it| {
            it.service.filters.install(Wanted::Transactions, it.service.pending.count())
        });
        self.read("eth_uninstallFilter", Short, |it| {
            Ok(it.service.filters.uninstall(it.arguments.get(0)?))
        });
        self.read("eth_getFilterLogs", Long, |it| {
            it.service.filters.logs(&it.reader, it.arguments.get(0)?)
        });
        self.read("eth_getFilterChanges", Long, |it| {
            it.service.filters.changes(&it.reader, &it.service.pending, it.arguments.get(0)?)
        });
        let (names, service) =
            (["eth_subscribe", "eth_subscription", "eth_unsubscribe"], self.service.clone());
        self.methods.add_subscription(names, move |params, chain| {
            Ok(subscribe(service.clone(), &chain, &Arguments::parse(params.as_str())?)?)
        });
    }

    /// Adds a method that needs no database.
    fn quick<T: Serialize + Clone + Send + 'static>(
        &mut self,
        name: &'static str,
        answer: impl Fn(&Chain, &Arguments<'_>) -> Result<T> + Clone + Send + Sync + 'static,
    ) {
        self.methods.add(name, move |params, chain| {
            let answer = Arguments::parse(params.as_str()).and_then(|it| answer(&chain, &it));
            std::future::ready(answer.map_err(Into::into))
        });
    }

    /// Adds a method that reads the chain. Its JSON is written on the reading thread too.
    fn read<T: Serialize>(
        &mut self,
        name: &'static str,
        length: Length,
        answer: impl Fn(&Request<'_>) -> Result<T> + Send + Sync + 'static,
    ) {
        self.read_json(name, length, Arc::new(move |request| Ok(to_json(&answer(request)?))));
    }

    /// Adds a method that runs contracts.
    fn run<T: Serialize + 'static>(
        &mut self,
        name: &'static str,
        answer: fn(&Evm, &Reader<'_>, &Arguments<'_>) -> Result<T>,
    ) {
        self.read(name, Length::Long, move |it| answer(&it.service.evm, &it.reader, &it.arguments));
    }

    fn read_json(&mut self, name: &'static str, length: Length, answer: Answer) {
        let service = self.service.clone();
        self.methods.add(name, move |params, chain| {
            let (service, answer, own) = (service.clone(), answer.clone(), chain.clone());
            let read = move |committed: Committed<'_>| {
                let reader = Reader::new(committed, service.genesis);
                let arguments = Arguments::parse(params.as_str())?;
                Ok(answer(&Request { service: &service, chain: &own, reader, arguments })?)
            };
            async move {
                match length {
                    Length::Short => chain.read_briefly(read).await,
                    Length::Long => chain.read(read).await,
                }
            }
        });
    }
}

type Answer = Arc<dyn Fn(&Request<'_>) -> Result<Box<RawValue>> + Send + Sync>;

fn to_json(answer: &impl Serialize) -> Box<RawValue> {
    to_raw_value(answer).expect("every answer has a JSON form")
}

impl Request<'_> {
    fn find(&self) -> Result<Option<Found>> {
        Found::by_hash((self.chain, &self.service.pending), &self.reader, self.arguments.get(0)?)
    }
}

fn subscribe(service: Arc<Service>, chain: &Chain, arguments: &Arguments<'_>) -> Result<Feed> {
    let genesis = service.genesis;
    match arguments.get::<String>(0)?.as_str() {
        "newHeads" => Ok(chain.follow(None, move |committed, height| {
            let reader = Reader::new(committed, genesis);
            Ok(vec![blocks::header(&reader, &reader.head(height.0)?, &reader.mined(height.0)?)?])
        })),
        "logs" => {
            let criteria: Criteria = arguments.or_default(1)?;
            Ok(chain.follow(None, move |committed, height| {
                Ok(criteria.search(&Reader::new(committed, genesis), height.0, height.0)?.logs)
            }))
        }
        "newPendingTransactions" => {
            let batches = stream::unfold(service.pending.count(), move |seen| {
                let service = service.clone();
                async move { Some(service.pending.wait_since(seen).await) }
            });
            Ok(Feed::from_stream(batches.flat_map(stream::iter).map(Ok::<B256, RpcError>)))
        }
        _ => Err(Error::invalid("expected newHeads, logs or newPendingTransactions")),
    }
}
