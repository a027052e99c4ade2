// SPDX-License-Identifier: Apache-2.0
pragma solidity ^0.8.24;

import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";
import {Address} from "@openzeppelin/contracts/utils/Address.sol";

/// OpenZeppelin's token, for the tests and for `fhs bench`, which holds `Token.hex`.
contract Token is ERC20 {
    constructor() ERC20("Token", "TOK") {
        _mint(msg.sender, 1e30);
    }

    /// Gives each account `amount` of the sender's tokens, and an even share of the ether sent.
    function spread(address payable[] calldata accounts, uint256 amount) external payable {
        uint256 share = msg.value / accounts.length;
        for (uint256 i = 0; i < accounts.length; ++i) {
            _transfer(msg.sender, accounts[i], amount);
            if (share > 0) Address.sendValue(accounts[i], share);
        }
    }
}
