"""Signs transfers and checks finality proofs, as docs/formats.md defines them."""

import hashlib
import json
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from bech32m.codecs import Encoding, bech32_decode, convertbits
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from py_arkworks_bls12381 import GT, G1Point, G2Point

VOTE_DOMAIN = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_"
PARAMS = (
    "max_block_bytes max_transaction_bytes timeout_ms max_timeout_ms heartbeat_ms "
    "max_clock_drift_ms ban_views evidence_views suspend_after_misses suspension_views "
    "max_suspension_views"
)
BLOCK_PROOF, EPOCH_PROOF = 0, 4
PRECOMMIT = 1
CHANGE, SEAL = 1, 2


def require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def uint(value: int | str, size: int) -> bytes:
    return int(value).to_bytes(size, "little")


def sized(data: bytes | str) -> bytes:
    raw = data.encode() if isinstance(data, str) else data
    return uint(len(raw), 4) + raw


def tagged(kind: str, data: bytes) -> bytes:
    return hashlib.sha256(sized(f"fhs/v1/{kind}") + data).digest()


def list_root(hashes: list[bytes]) -> bytes:
    level = hashes
    while len(level) > 1:
        pairs = [b"".join(level[i : i + 2]) for i in range(0, len(level), 2)]
        level = [hashlib.sha256(pair).digest() if len(pair) == 64 else pair for pair in pairs]
    return tagged("list", uint(len(hashes), 4) + (level[0] if level else bytes(32)))


def public_key(address: str) -> bytes:
    prefix, data, encoding = bech32_decode(address)
    key = bytes(convertbits(data, 5, 8, pad=False))
    require((prefix, encoding, len(key)) == ("fhs", Encoding.BECH32M, 32), "not an address")
    return key


def genesis_hash(genesis: dict[str, Any]) -> bytes:
    """Hashes a genesis file as `fhs` writes it, with every default spelled out."""
    time = datetime.fromisoformat(genesis["time"]) - datetime(1970, 1, 1, tzinfo=UTC)
    settings = json.dumps(
        genesis.get("settings"), sort_keys=True, separators=(",", ":"), ensure_ascii=False
    )
    data = uint(genesis["version"], 8) + sized(genesis["chain_id"])
    data += uint(time // timedelta(microseconds=1), 8)
    data += uint(["pipelined", "basic"].index(genesis["protocol"]), 1)
    data += uint(["round_robin", "random"].index(genesis["rotation"]), 1)
    data += sized(genesis["application"]) + sized(settings) + uint(len(genesis["validators"]), 4)
    for v in genesis["validators"]:
        keys = v["network_key"] + v["proposal_key"] + v["vote_key"] + v["proof_of_possession"]
        data += sized(v["name"]) + uint(v["weight"], 8) + sized(v["address"]) + bytes.fromhex(keys)
    params = genesis["params"]
    data += b"".join(uint(params[name], 8) for name in PARAMS.split())
    data += uint(params["flat_fee"], 16) + uint(params["byte_fee"], 16)
    accounts = sorted(
        public_key(a["address"]) + uint(a["balance"], 16) for a in genesis["accounts"]
    )
    return tagged("genesis", data + uint(len(accounts), 4) + b"".join(accounts))


def sign_transfer(chain: bytes, seed: bytes, nonce: int, to: str, amount: int) -> bytes:
    key = Ed25519PrivateKey.from_private_bytes(seed)
    version, no_expiry, transfer = b"\x01", uint(0, 8), b"\x00"
    body = version + chain[:8] + key.public_key().public_bytes_raw() + uint(nonce, 8) + no_expiry
    body += transfer + public_key(to) + uint(amount, 16)
    return body + key.sign(tagged("transaction", chain + sized(body)))


class Reader:
    """Takes Borsh values from the front of a proof."""

    def __init__(self, proof: bytes, kind: int) -> None:
        self.data, self.position = proof, 0
        require(self.take(10) == b"\xfffhs-prf\x01" + uint(kind, 1), "not this kind of proof")

    def take(self, size: int) -> bytes:
        self.position += size
        require(self.position <= len(self.data), "the proof is cut short")
        return self.data[self.position - size : self.position]

    def uint(self, size: int) -> int:
        return int.from_bytes(self.take(size), "little")

    def sized(self) -> bytes:
        return self.take(self.uint(4))

    def since(self, start: int) -> bytes:
        return self.data[start : self.position]


class Qc:
    def __init__(self, r: Reader) -> None:
        self.epoch, self.view, self.phase, self.block = r.uint(8), r.uint(8), r.uint(1), r.take(32)
        self.signers, self.signature = r.sized(), r.take(48)


class Header:
    def __init__(self, r: Reader) -> None:
        start = r.position
        require(r.uint(1) == 1, "unknown header version")
        self.epoch, self.view, self.height = r.uint(8), r.uint(8), r.uint(8)
        self.time_us, self.author, self.parent = r.uint(8), r.uint(2), Qc(r)
        if r.uint(1):  # An AggQC, which finality does not depend on.
            r.take(8)
            r.sized()
            r.take(8 * r.uint(4) + 48)
        self.system_root, self.transactions_root = r.take(32), r.take(32)
        self.transition = r.uint(1)
        self.next_epoch = r.take(32) if self.transition == CHANGE else None
        r.take(8 + 32 + 32)  # The execution result.
        self.hash = tagged("header", r.since(start))


@dataclass
class Voter:
    weight: int
    key: bytes


class LightClient:
    """Follows the validators from a genesis file, and checks the latest epoch's blocks."""

    def __init__(self, genesis: dict[str, Any]) -> None:
        self.chain, self.is_basic = genesis_hash(genesis), genesis["protocol"] == "basic"
        self.epoch, self.anchor_height = 0, 0
        self.voters = [
            Voter(v["weight"], bytes.fromhex(v["vote_key"])) for v in genesis["validators"]
        ]

    def advance(self, proof: bytes) -> None:
        r = Reader(proof, EPOCH_PROOF)
        start, number, voters = r.position, r.uint(8), []
        for _ in range(r.uint(4)):
            _name, weight, _address, _ed25519_keys = r.sized(), r.uint(8), r.sized(), r.take(64)
            voters.append(Voter(weight, r.take(96)))
            r.take(48)  # The proof of possession, which the quorum that signed has checked.
        r.take(8 * len(PARAMS.split()) + 2 * 16)
        config_hash = tagged("epoch", r.since(start))
        header = self._final_header(r)
        require((number, header.next_epoch) == (self.epoch + 1, config_hash), "not the next epoch")
        self.epoch, self.anchor_height, self.voters = number, header.height, voters

    def verify_block(self, proof: bytes) -> Header:
        return self._final_header(Reader(proof, BLOCK_PROOF))

    def _final_header(self, r: Reader) -> Header:
        headers, qc = [Header(r) for _ in range(r.uint(4))], Qc(r)
        require(r.position == len(r.data) and len(headers) > 0, "malformed proof")
        first, last = headers[0], headers[-1]
        require({qc.epoch, *(header.epoch for header in headers)} == {self.epoch}, "wrong epoch")
        require(first.height > self.anchor_height and first.transition != SEAL, "not a block")
        pointers = [header.parent.block for header in headers[1:]] + [qc.block]
        require(pointers == [header.hash for header in headers], "the headers are not linked")
        by_child = qc.phase == 0 and len(headers) > 1 and last.parent.view + 1 == last.view
        by_precommit = qc.phase == PRECOMMIT and self.is_basic
        require(qc.view == last.view and (by_child or by_precommit), "the QC commits nothing")
        self._verify_qc(qc)
        return first

    def _verify_qc(self, qc: Qc) -> None:
        bits, count = int.from_bytes(qc.signers, "little"), len(self.voters)
        require(len(qc.signers) == (count + 7) // 8 and bits >> count == 0, "bad signer bitmap")
        signers = [voter for index, voter in enumerate(self.voters) if bits >> index & 1]
        total = sum(voter.weight for voter in self.voters)
        require(3 * sum(voter.weight for voter in signers) > 2 * total, "no quorum")

        ballot = uint(qc.epoch, 8) + uint(qc.view, 8) + uint(qc.phase, 1) + qc.block
        message = G1Point.hash_to_curve(tagged("vote", self.chain + ballot), VOTE_DOMAIN)
        key = sum((G2Point.from_compressed_bytes(v.key) for v in signers), G2Point.identity())
        signature = G1Point.from_compressed_bytes(qc.signature)  # This checks the subgroup.
        is_valid = GT.pairing_check([signature, -message], [G2Point(), key])
        require(is_valid and signature != G1Point.identity(), "the QC's signature is wrong")
