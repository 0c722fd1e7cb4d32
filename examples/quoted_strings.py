"""A parser that asks for its input, fed one byte at a time. Its state is its call stack."""

from stackful import Feeder, yield_


def read_string(file):
    text = b""
    while (byte := file.read(1)) != b'"':
        if not byte:
            raise EOFError("the last string is not closed")
        text += file.read(1) if byte == b"\\" else byte
    return text.decode()


def read_strings(file):
    while byte := file.read(1):
        if byte == b'"':
            yield_(read_string(file))


with Feeder(read_strings) as parser:
    for position, byte in enumerate(rb'say "hello" and "a \"quoted\" word"'):
        for string in parser.feed(bytes([byte])):
            print(f"at byte {position}: {string}")
    parser.finish()
