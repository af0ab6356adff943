"""Writes the package's message classes from proto/. With --check, fails if they are out of date.

protoc's own Python output would tie users to a protobuf as new as that protoc, and would claim
names in the global descriptor pool that a program's own stubs may need. So the package ships the
descriptors, which every protobuf can load, and loads them into a pool of its own.
"""

import argparse
import base64
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path

from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field

TOOLS = Path(__file__).resolve().parent
PROTO = TOOLS.parents[2] / "proto"
PACKAGE = TOOLS.parent / "src" / "quorate"
HEADER = "# Generated from proto/ by clients/python/tools/generate.py. Do not edit.\n"

MODULE = """
import base64

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_DESCRIPTORS = '''
{descriptors}
'''

_pool = descriptor_pool.DescriptorPool()
for _file in descriptor_pb2.FileDescriptorSet.FromString(base64.b64decode(_DESCRIPTORS)).file:
    _loaded = _pool.AddSerializedFile(_file.SerializeToString())
    for _name, _message in _loaded.message_types_by_name.items():
        globals()[_name] = message_factory.GetMessageClass(_message)
    for _enum in _file.enum_type:
        globals().update((value.name, value.number) for value in _enum.value)
""".replace("'''", '"""')

STUB_IMPORTS = """
from collections.abc import Iterable

from google.protobuf.internal.containers import RepeatedCompositeFieldContainer as _Messages
from google.protobuf.internal.containers import RepeatedScalarFieldContainer as _Scalars
from google.protobuf.message import Message
"""

SCALARS = {
    Field.TYPE_STRING: "str",
    Field.TYPE_BYTES: "bytes",
    Field.TYPE_BOOL: "bool",
    Field.TYPE_DOUBLE: "float",
    Field.TYPE_FLOAT: "float",
}


def compile_descriptors() -> FileDescriptorSet:
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "descriptors")
        protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{PROTO}", f"-I{TOOLS}"]
        sources = ["quorate/v1/store.proto", "status.proto"]
        subprocess.check_call([*protoc, "--include_imports", f"-o{output}", *sources], cwd=scratch)
        descriptors = FileDescriptorSet.FromString(output.read_bytes())
    for file in descriptors.file:
        file.ClearField("options")
        file.ClearField("service")
        for message in file.message_type:
            for field in message.field:
                field.ClearField("json_name")
    return descriptors


def class_stub(message: DescriptorProto) -> Iterator[str]:
    yield f"\nclass {message.name}(Message):"
    arguments = ["*"] if message.field else []
    for field in message.field:
        # A keyword can only be reached through getattr.
        if field.name == "from":
            arguments = ["**fields: str"]
            break
        is_message = field.type == Field.TYPE_MESSAGE
        kind = field.type_name.split(".")[-1] if is_message else SCALARS.get(field.type, "int")
        if field.label == Field.LABEL_REPEATED:
            yield f"    {field.name}: {'_Messages' if is_message else '_Scalars'}[{kind}]"
            kind = f"Iterable[{kind}]"
        else:
            yield f"    {field.name}: {kind}"
        arguments.append(f"{field.name}: {kind} | None = ...")
    yield "    def __init__("
    yield from (f"        {argument}," for argument in ["self", *arguments])
    yield "    ) -> None: ..."


def stub(descriptors: FileDescriptorSet) -> Iterator[str]:
    yield STUB_IMPORTS
    for file in descriptors.file:
        for enum in file.enum_type:
            yield from (f"{value.name}: int" for value in enum.value)
    for file in descriptors.file:
        for message in file.message_type:
            yield from class_stub(message)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing")
    check = parser.parse_args().check
    descriptors = compile_descriptors()
    encoded = base64.b64encode(descriptors.SerializeToString(deterministic=True)).decode()
    outputs = {
        PACKAGE / "_wire.py": HEADER + MODULE.format(descriptors=textwrap.fill(encoded, 100)),
        PACKAGE / "_wire.pyi": HEADER + "\n".join(stub(descriptors)) + "\n",
    }
    for path, text in outputs.items():
        if not check:
            path.write_text(text)
        elif not path.exists() or path.read_text() != text:
            sys.exit(f"{path.name} does not match proto/; run clients/python/tools/generate.py")


if __name__ == "__main__":
    main()
