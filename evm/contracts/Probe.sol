// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.24;

/// Reaches each corner of the machine that a chain has to wire up, for the tests.
contract Probe {
    mapping(uint256 slot => uint256 word) public words;

    event Noted(uint256 indexed slot, address indexed who, bytes data);

    error Refused(uint256 code);

    receive() external payable {}

    function store(uint256 slot, uint256 word) external payable {
        emit Noted(slot, msg.sender, abi.encode(words[slot], tx.gasprice, block.basefee));
        words[slot] = word;
    }

    function note(uint256 count, bytes calldata data) external {
        for (uint256 i = 0; i < count; ++i) emit Noted(i, msg.sender, data);
    }

    /// Writes, and then fails in one of four ways.
    function fail(uint256 how) external {
        words[0] = how + 1;
        require(how != 0, "no, thank you");
        if (how == 1) revert Refused(how);
        assert(how != 2);
        while (true) ++words[1];
    }

    /// Calls anything, and logs what came of it.
    function relay(address to, bytes calldata data) external payable {
        (bool ok, bytes memory answer) = to.call{value: msg.value, gas: gasleft() / 2}(data);
        emit Noted(ok ? 1 : 0, to, answer);
    }

    /// Fails because a call that it makes does.
    function failWithin() external {
        this.fail(0);
    }

    /// Runs any creation code. With a salt, a second try collides with the first.
    function spawn(bytes memory code, uint256 salt) external payable returns (address child) {
        assembly {
            switch salt
            case 0 { child := create(callvalue(), add(code, 32), mload(code)) }
            default { child := create2(callvalue(), add(code, 32), mload(code), salt) }
        }
        emit Noted(salt, child, child.code);
    }

    function surroundings(uint256 back) external view returns (uint256, uint256, uint256, bytes32) {
        return (block.chainid, block.number, block.timestamp, blockhash(block.number - back));
    }
}
