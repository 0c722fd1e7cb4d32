"""A game's script scheduler, with wait(seconds) and signals: the port of lua_scheduler.lua."""

from stackful.lua import coroutine, error, pcall, tostring, unpack

now, sleepers, listeners = 0, [], {}


def say(text):
    print(f"{now:.2f} {text}")


def wake(co, *args):
    ok, problem = coroutine.resume(co, *args)
    if not ok:
        say("a script failed: " + tostring(problem))


def start(script, *args):
    co = coroutine.create(script)
    wake(co, *args)
    return co


def wait(seconds):
    sleepers.append((now + seconds, coroutine.running()[0]))
    coroutine.yield_()


def wait_for(name):
    listeners.setdefault(name, []).append(coroutine.running()[0])
    return coroutine.yield_()


def signal(name, *args):
    for co in listeners.pop(name, []):
        if coroutine.status(co) == "suspended":
            wake(co, *args)


def update(dt):
    global now, sleepers
    now += dt
    earlier, sleepers = sleepers, []
    for due, co in earlier:
        if due > now:
            sleepers.append((due, co))
        elif coroutine.status(co) == "suspended":
            wake(co)


def bell(period):
    try:
        while True:
            say("bell: rings")
            wait(period)
    finally:
        say("bell: falls silent")


def guard(name):
    room, loot = unpack(wait_for("alarm"), 2)
    say(f"{name}: runs to the {room}, missing: {tostring(loot)}")
    ringing = start(bell, 0.5)
    wait(0.75)
    coroutine.close(ringing)
    signal("caught", name)


def pick_lock(seconds):
    wait(seconds)
    error("the pick snaps", 0)


def thief():
    ok, problem = pcall(pick_lock, 0.5)
    if not ok:
        say("thief: " + problem)
    signal("alarm", "vault")
    captor = wait_for("caught")
    error("no lines for meeting " + captor, 0)


start(guard, "guard")
start(thief)
for _ in range(8):
    update(0.25)
