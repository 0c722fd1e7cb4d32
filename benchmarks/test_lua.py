"""Lua's resume beside a bare greenlet, and a game's scripts beside the same in Lua."""

import functools

import pytest

from benchmarks.workloads import bare_greenlet
from stackful.lua import coroutine, error, pcall, tail, tail_calls


def through_resume(count):
    def body():
        for i in range(count):
            coroutine.yield_(i, 1)

    co = coroutine.create(body)
    for _ in range(count):
        result = coroutine.resume(co)
    return sum(result.values)


def test_a_resume_that_yields_two_values(compare):
    peers = {"bare greenlet round trip": bare_greenlet}
    compare("two values through Lua's resume", through_resume, peers, 5000, 1.7, rounds=200)


# Each script walks, and then tries a door, which is locked at every fourth try.
SCRIPTS, FRAMES = 1000, 200
GAME = """
local function wait(frames)
  for _ = 1, frames do coroutine.yield("waiting", frames) end
end
local function walk(actor, steps)
  for _ = 1, steps do
    actor.x = actor.x + 1
    wait(2)
  end
end
local function open(actor)
  wait(1)
  if actor.x % 12 == 0 then error("locked", 0) end
  return true
end
local function script(actor)
  while true do
    walk(actor, 3)
    local ok, why = pcall(open, actor)
    if not ok then actor.refused = actor.refused + 1 end
  end
end
return function(scripts, frames)
  local actors, resumes, refused = {}, 0, 0
  for i = 1, scripts do actors[i] = {x = 0, refused = 0, co = coroutine.create(script)} end
  for _ = 1, frames do
    for _, actor in ipairs(actors) do
      if coroutine.status(actor.co) ~= "dead" then
        local ok, what, left = coroutine.resume(actor.co, actor)
        if ok and what == "waiting" then resumes = resumes + 1 end
      end
    end
  end
  for _, actor in ipairs(actors) do
    refused = refused + actor.refused
    coroutine.close(actor.co)
  end
  assert(refused == 7 * scripts)
  return resumes
end
"""


def wait(frames):
    for _ in range(frames):
        coroutine.yield_("waiting", frames)


def walk(actor, steps):
    for _ in range(steps):
        actor.x += 1
        wait(2)


def open_door(actor):
    wait(1)
    if actor.x % 12 == 0:
        error("locked", 0)
    return True


def script(actor):
    while True:
        walk(actor, 3)
        ok, _why = pcall(open_door, actor)
        if not ok:
            actor.refused += 1


class Actor:
    def __init__(self):
        self.x, self.refused, self.co = 0, 0, coroutine.create(script)


def play(scripts, frames):
    actors, resumes = [Actor() for _ in range(scripts)], 0
    for _ in range(frames):
        for actor in actors:
            if coroutine.status(actor.co) != "dead":
                ok, what, _left = coroutine.resume(actor.co, actor).unpack(3)
                if ok and what == "waiting":
                    resumes += 1
    for actor in actors:
        coroutine.close(actor.co)
    assert sum(actor.refused for actor in actors) == 7 * scripts
    return resumes


def test_game_scripts(compare, lua):
    in_lua = lua.execute(GAME)
    peers = {"Lua 5.4": lambda _: in_lua(SCRIPTS, FRAMES)}
    work = "1,000 game scripts for 200 frames"
    compare(work, lambda _: play(SCRIPTS, FRAMES), peers, SCRIPTS * FRAMES, 7, rounds=9)


@pytest.mark.parametrize("length", [10, 10_000])
def test_a_tail_call(compare, length):
    @tail_calls
    def count_down(n):
        return tail(count_down, n - 1) if n else length

    def bounce(n):
        return functools.partial(bounce, n - 1) if n else length

    def trampoline(result):
        while callable(result):
            result = result()
        return result

    def ours(count):
        return sum(count_down(length) for _ in range(count // length))

    def by_hand(count):
        return sum(trampoline(bounce(length)) for _ in range(count // length))

    compare(f"one of {length:,} tail calls", ours, {"a trampoline": by_hand}, 10_000)
