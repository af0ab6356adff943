//! The `kvctl` program, built afresh for the tests.

fn main() -> std::process::ExitCode {
    kvctl::main()
}
