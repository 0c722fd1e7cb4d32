"""Game scripts in the Lua style: straight-line code that calls `wait()`."""

from stackful import tasks

wait = tasks.sleep
alarm = tasks.Event()


def say(text):
    print(f"{tasks.current_time():.2f} {text}")


def thief():
    wait(0.5)
    say("thief: picks the lock")
    wait(0.5)
    alarm.set()


def guard():
    alarm.wait()
    say("guard: who goes there?")
    distance = 3
    while distance > 0:
        distance -= 4 * tasks.next_step()
    say("guard: caught you")


with tasks.Scheduler() as game:
    game.start_soon(thief)
    chase = game.start_soon(guard)
    game.step(0)
    while not chase.done:
        game.step(0.25)
