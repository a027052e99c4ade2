//! Runs the consensus code in virtual time, with faults and adversaries.
