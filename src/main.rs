//! The `paygate` binary.

fn main() -> std::process::ExitCode {
    paygate::main()
}
