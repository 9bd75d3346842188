"""LLVM text for the function that XLA calls, and that shares a kernel's work among threads.

Offsets and sizes are in bytes, and follow XLA's `xla/ffi/api/c_api.h` on a 64-bit system.
"""

import os
import string

FFI_VERSION = (0, 3)
# The entries of a kernel's first operand; the size of each batch axis follows them.
SIZES = ("blocks", "threads", "grain", "length", "members")
# Where a call frame points to its operands and its results, and a buffer to its data.
OPERANDS, RESULTS, DATA = 72, 112, 24
# XLA may add fields at the end of a call frame. A change to its lists of operands or results, which
# lie inside it, would move what a kernel reads.
FRAME_BYTES, LIST_BYTES = 168, 40
# A kernel keeps its values on the stack, and macOS gives a thread only 512 kB unless asked.
_STACK_BYTES = 16 * 2**20
# The values of `@refused`, which is zero until the handler has turned a call away.
REFUSALS = {
    1: "XLA's call frame does not have the layout that the kernels read",
    2: "XLA speaks another major version of its foreign function interface",
}

# XLA first calls a handler with a metadata extension, to ask which version it speaks. A call that
# is not understood touches nothing. It cannot even be answered with an error, which XLA's own table
# of functions would have to make; so the self-test reads `@refused`, before any other kernel runs.
_ENTRY = """
@refused = global i32 0

define ptr @handler(ptr %frame) nounwind {
entry:
  %frame.bytes = load i64, ptr %frame
  %whole = icmp uge i64 %frame.bytes, $frame_bytes
  br i1 %whole, label %version, label %refuse
version:
  %api.at = getelementptr i8, ptr %frame, i64 16
  %api = load ptr, ptr %api.at
  %has.api = icmp ne ptr %api, null
  br i1 %has.api, label %major, label %purpose
major:
  %theirs.at = getelementptr i8, ptr %api, i64 32
  %theirs = load i32, ptr %theirs.at
  %same = icmp eq i32 %theirs, $major
  br i1 %same, label %purpose, label %refuse
purpose:
  %extension.at = getelementptr i8, ptr %frame, i64 8
  %extension = load ptr, ptr %extension.at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %layout, label %inspect
inspect:
  %type.at = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type.at
  %asked = icmp eq i32 %type, 1
  br i1 %asked, label %describe, label %layout
describe:
  %metadata.at = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata.at
  %ours.at = getelementptr i8, ptr %metadata, i64 24
  store [3 x i32] [i32 $major, i32 $minor, i32 0], ptr %ours.at
  ret ptr null
layout:
  %operands.at = getelementptr i8, ptr %frame, i64 40
  %operands.bytes = load i64, ptr %operands.at
  %results.at = getelementptr i8, ptr %frame, i64 80
  %results.bytes = load i64, ptr %results.at
  %operands.fit = icmp eq i64 %operands.bytes, $list_bytes
  %results.fit = icmp eq i64 %results.bytes, $list_bytes
  %fit = and i1 %operands.fit, %results.fit
  br i1 %fit, label %accept, label %refuse
accept:
  call void @execute(ptr %frame)
  ret ptr null
refuse:
  %why = phi i32 [1, %entry], [2, %major], [1, %layout]
  store i32 %why, ptr @refused
  ret ptr null
}
"""

# Each call shares out the blocks of lanes: threads claim `grain` blocks at a time.
_EXECUTION = """
define void @execute(ptr %frame) nounwind {
  %job = alloca [2 x i64], align 8
  store ptr %frame, ptr %job
  %claimed = getelementptr i8, ptr %job, i64 8
  store i64 0, ptr %claimed
  %threads = call i64 @size(ptr %frame, i64 1)
  call void @share(ptr %job, i64 %threads)
  ret void
}

define internal ptr @work(ptr %job) nounwind {
entry:
  %frame = load ptr, ptr %job
  %claimed = getelementptr i8, ptr %job, i64 8
  %blocks = call i64 @size(ptr %frame, i64 0)
  %grain = call i64 @size(ptr %frame, i64 2)
  br label %claim
claim:
  %first = atomicrmw add ptr %claimed, i64 %grain monotonic
  %end = add i64 %first, %grain
  br label %check
check:
  %block = phi i64 [%first, %claim], [%next, %run]
  %exists = icmp ult i64 %block, %blocks
  br i1 %exists, label %run, label %done
run:
  call void @run(ptr %frame, i64 %block)
  %next = add i64 %block, 1
  %mine = icmp ult i64 %next, %end
  br i1 %mine, label %check, label %claim
done:
  ret ptr null
}

define internal i64 @size(ptr %frame, i64 %index) nounwind {
  %operands.at = getelementptr i8, ptr %frame, i64 72
  %operands = load ptr, ptr %operands.at
  %buffer = load ptr, ptr %operands
  %sizes.at = getelementptr i8, ptr %buffer, i64 24
  %sizes = load ptr, ptr %sizes.at
  %size.at = getelementptr i32, ptr %sizes, i64 %index
  %size = load i32, ptr %size.at
  %wide = zext i32 %size to i64
  ret i64 %wide
}
"""

# A thread that fails to start only leaves more blocks for the others.
_WITH_THREADS = """
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)
declare i32 @pthread_attr_init(ptr)
declare i32 @pthread_attr_setstacksize(ptr, i64)
declare i32 @pthread_attr_destroy(ptr)

define internal void @share(ptr %job, i64 %threads) nounwind {
entry:
  %thread = alloca ptr
  %settings = alloca [32 x i64], align 16
  %several = icmp ugt i64 %threads, 1
  br i1 %several, label %start, label %alone
start:
  call i32 @pthread_attr_init(ptr %settings)
  call i32 @pthread_attr_setstacksize(ptr %settings, i64 $stack_bytes)
  %error = call i32 @pthread_create(ptr %thread, ptr %settings, ptr @work, ptr %job)
  call i32 @pthread_attr_destroy(ptr %settings)
  %started = icmp eq i32 %error, 0
  br i1 %started, label %together, label %alone
together:
  %others = sub i64 %threads, 1
  call void @share(ptr %job, i64 %others)
  %handle = load ptr, ptr %thread
  call i32 @pthread_join(ptr %handle, ptr null)
  ret void
alone:
  call ptr @work(ptr %job)
  ret void
}
"""

_WITHOUT_THREADS = """
define internal void @share(ptr %job, i64 %threads) nounwind {
  call ptr @work(ptr %job)
  ret void
}
"""


def handler_text() -> str:
    """What turns the text of a `@run` function into a whole module."""
    sharing = _WITH_THREADS if os.name == "posix" else _WITHOUT_THREADS
    return string.Template(_ENTRY + _EXECUTION + sharing).substitute(
        major=FFI_VERSION[0],
        minor=FFI_VERSION[1],
        frame_bytes=FRAME_BYTES,
        list_bytes=LIST_BYTES,
        stack_bytes=_STACK_BYTES,
    )
