fn main() -> std::process::ExitCode {
    rackfs::main()
}
