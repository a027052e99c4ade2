//! `fhs`: runs a node, and everything that its operators and clients do around one.

#[global_allocator]
static ALLOCATOR: fhs_cli::Allocator = fhs_cli::Allocator;

fn main() {
    fhs_cli::Program::new().builtin().run()
}
