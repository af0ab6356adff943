fn main() -> std::process::ExitCode {
    kvctl::main()
}
