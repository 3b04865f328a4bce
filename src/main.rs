fn main() -> std::process::ExitCode {
    elasticstore::main()
}
