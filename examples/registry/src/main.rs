//! A node whose application is a registry of names. `docs/tutorial.md` builds it step by step.

mod application;
mod plugin;

#[global_allocator]
static ALLOCATOR: fhs_cli::Allocator = fhs_cli::Allocator;

fn main() {
    fhs_cli::Program::new().plugin(plugin::RegistryPlugin).run()
}
