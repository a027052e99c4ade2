// The parts of the JSON-RPC API that the page uses. `rpc.discover` has the whole.

export interface Status {
  chain_id: string;
  application: string;
  protocol: string;
  height: number;
  time: string;
  oldest_height: number;
  epoch: number;
  syncing: boolean;
  lag: number;
  peers: number;
  validator: string | null;
  version: string;
  ready: boolean;
  reasons: Reason[];
  warnings: Reason[];
  missing_validators: string[];
  slow_primaries: string[];
  omitting_primaries: string[];
  halt_height: number | null;
}

export interface Reason {
  code: string;
  message: string;
  cure: string;
}

export interface Qc {
  block: string;
  view: number;
  signers: string[];
}

export interface Block {
  hash: string;
  height: number;
  view: number;
  epoch: number;
  parent: string | null;
  proposer: string | null;
  time: string;
  size_bytes: number;
  transaction_count: number;
  ends_epoch: boolean;
  qc: Qc | null;
  agg_qc: { view: number; signers: string[]; claims: number[] } | null;
  executed: { height: number; state_root: string; receipts_root: string } | null;
}

export interface BlockTree {
  root_height: number;
  view: number;
  high_qc: Qc;
  blocks: Block[];
}

export interface Receipt {
  hash: string;
  status: "pending" | "committed" | "failed" | "dropped" | "unknown";
  height?: number;
  position?: number;
  fee?: string;
  reason?: string;
  time?: string;
  kind?: string;
  sender?: string;
  recipient?: string;
  amount?: string;
  nonce?: number;
  summary?: string;
  oldest_height?: number;
}

export interface EthereumLog {
  address: string;
  topics: string[];
  data: string;
  logIndex: string;
}

export interface Epoch {
  epoch: number;
  total_weight: number;
  quorum: number;
  validators: { name: string; weight: number; address: string }[];
}

export interface Listing {
  validator: string;
  kind: "banned" | "suspended";
  reason: string;
  transaction: string | null;
  misses: number | null;
  since_height: number;
  until_view: number;
}

export interface Page<T> {
  items: T[];
  next: string | null;
  oldest_height?: number;
}

export interface Results {
  fhs_status: Status;
  fhs_getMempool: { transactions: number };
  fhs_getBlock: Block | null;
  fhs_getBlocks: Page<Block>;
  fhs_getBlockTree: BlockTree;
  fhs_getReceipts: Page<Receipt> | null;
  fhs_getTransaction: Receipt;
  fhs_getRawTransaction: string | null;
  fhs_getAccount: {
    address: string;
    exists: boolean;
    balance: string;
    nonce: number;
    height: number;
  };
  fhs_getAccountHistory: Page<Receipt>;
  fhs_getRecords: Page<{ key: string; value: string }>;
  fhs_getValidators: Epoch;
  fhs_getBlacklist: Listing[];
  eth_getBalance: string;
  eth_getCode: string;
  eth_getTransactionCount: string;
  eth_getTransactionByHash: { gas: string; input: string } | null;
  eth_getTransactionReceipt: {
    gasUsed: string;
    effectiveGasPrice: string;
    logs: EthereumLog[];
  } | null;
}
