//! The `rollgrid` binary.

fn main() -> std::process::ExitCode {
    rollgrid::main(rollgrid::Registry::default())
}
