import signal

# A shell's background job inherits an ignored SIGINT, and under nohup SIGHUP. So would every process that a test
# starts and then signals. Unlike ignoring, a handler is not inherited.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)
